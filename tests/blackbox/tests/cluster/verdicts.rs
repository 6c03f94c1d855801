//! The first line and the exit status of `quorate cluster status`, as nodes die.

use quorate_harness::{Cluster, Finished, Node, eventually, run};
use serde_json::Value;

use crate::membership::cluster_command;
use crate::queue::PATIENT;

async fn check_until(at: &Node, word: &str) -> Finished {
    eventually(&format!("the cluster is {word}"), async || {
        let checked = cluster_command(at, &["status", "--check"]).await;
        checked.stdout.starts_with(word).then_some(checked)
    })
    .await
}

/// Waits for the verdict, and gives its line.
async fn verdict(at: &Node, word: &str, code: i32) -> String {
    let checked = check_until(at, word).await;
    assert_eq!(checked.code, Some(code), "{checked:?}");
    assert_eq!(checked.stderr, "");

    cluster_command(at, &["status"]).await.succeeded();
    checked.stdout.lines().next().unwrap().to_owned()
}

#[tokio::test]
async fn the_verdict_follows_the_nodes_down() {
    let mut cluster = Cluster::of_three(&PATIENT).await;
    let leader = cluster.leader().await;
    let line = verdict(&cluster[leader], "Healthy", 0).await;
    assert!(line.contains("can take 1 more failure."), "{line}");

    let first = (leader + 1) % 3;
    cluster[first].kill();
    let line = verdict(&cluster[leader], "At risk", 3).await;
    let advice = format!("no more failures. Restart node {}", cluster[first].id);
    assert!(line.contains(&advice), "{line}");
    assert!(line.contains("Look at its log first"), "{line}");

    cluster[(leader + 2) % 3].kill();
    eventually("no majority is seen", async || {
        let line = verdict(&cluster[leader], "Unavailable", 4).await;
        line.contains("1 of 3 voters").then_some(())
    })
    .await;

    let checked = cluster_command(&cluster[leader], &["status", "--json", "--check"]).await;
    assert_eq!(checked.code, Some(4));
    let mut status: Value = serde_json::from_str(&checked.stdout).unwrap();
    let verdict = status.as_object_mut().unwrap().remove("verdict").unwrap();
    assert_eq!(verdict["state"], "unavailable");
    assert_eq!(verdict["failures_tolerated"], 0);
    let advice = verdict["advice"].as_str().unwrap();
    assert!(advice.contains("backup FILE --data-dir"), "{advice}");
    assert!(!advice.contains("replace"), "{advice}");
    assert_eq!(
        quorate_blackbox::keys(&status),
        quorate_blackbox::keys(&cluster[leader].status().await)
    );

    cluster[leader].kill();
    let checked = cluster_command(&cluster[leader], &["status", "--check"]).await;
    assert_eq!(checked.code, Some(1));
}

#[tokio::test]
async fn a_node_that_sees_no_cluster_does_not_speak_for_the_others() {
    let serving = Node::alone(&PATIENT).await;
    let mut cut_off = Cluster::new(3, &PATIENT);
    cut_off[0].start();
    assert_eq!(check_until(&cut_off[0], "Unavailable").await.code, Some(4));

    let urls = format!("{},{}", cut_off[0].url(), serving.url());
    let checked = run(&["cluster", "status", "--check", "--url", &urls]).await;
    assert!(checked.succeeded().starts_with("Healthy"));
}
