//! A node starts on a data directory that is new, empty, foreign, damaged, or from a release.

use std::path::{Path, PathBuf};

use quorate_harness::{Cluster, Node, eventually};
use serde_json::Value;

use crate::membership::{add, cluster_command};
use crate::queue::*;

async fn wait_for_reason(node: &Node, reason: &str) {
    eventually(&format!("/readyz says {reason:?}"), async || {
        let reply = node.client().get("/readyz").send().await.ok()?;
        assert_eq!(reply.status, 503);
        String::from_utf8_lossy(&reply.body)
            .contains(reason)
            .then_some(())
    })
    .await;
}

pub fn files_under(directory: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(directory)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    paths
        .flat_map(|path| {
            if path.is_dir() {
                files_under(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

#[tokio::test]
async fn a_cluster_forms_in_any_order_once_all_of_its_nodes_are_up() {
    let mut cluster = Cluster::new(3, &[]);
    cluster[2].start();
    cluster[0].start();
    wait_for_reason(&cluster[0], "waiting for node 2").await;
    cluster.start_all().await;
    let status = cluster[1].status().await;
    assert_eq!(status["nodes"].as_array().unwrap().len(), 3);
    assert!(status["leader"].is_u64());
}

#[tokio::test]
async fn a_wiped_node_does_not_vote_and_names_the_commands_that_replace_it() {
    let mut cluster = Cluster::of_three(&PATIENT).await;
    post_numbers(&mut cluster[0].client(), 0..100).await;
    cluster.kill_all();
    std::fs::remove_dir_all(cluster[0].data_dir()).unwrap();
    cluster[0].start();
    cluster[1].start();
    wait_for_reason(
        &cluster[0],
        &format!("quorate cluster add 1={}", cluster[0].peer.address()),
    )
    .await;
    cluster[0].wait_for_log("quorate cluster remove 1").await;

    // Long enough for two elections, had the wiped node a vote.
    tokio::time::sleep(std::time::Duration::from_secs(5)).await;
    assert!(!cluster[1].is_ready().await);

    cluster[2].start();
    cluster[1].wait_until_ready().await;
    let complaint = add(&cluster[1], &cluster[0]).await.failed();
    assert!(complaint.contains("remove it first"));
    cluster_command(&cluster[1], &["remove", "1"])
        .await
        .succeeded();
    add(&cluster[1], &cluster[0]).await.succeeded();
    assert_eq!(drain(&mut cluster[0].client()).await, numbers(0..100));
    cluster.assert_replicas_equal().await;
}

#[tokio::test]
async fn two_wiped_nodes_found_no_second_cluster() {
    let mut cluster = Cluster::of_three(&[]).await;
    cluster.kill_all();
    for node in &mut cluster[..2] {
        std::fs::remove_dir_all(node.data_dir()).unwrap();
        node.start();
    }
    wait_for_reason(&cluster[0], "waiting for node 3").await;
    cluster[2].start();
    for node in &cluster[..2] {
        wait_for_reason(node, "no longer has").await;
        assert_eq!(node.status().await["cluster_id"], Value::Null);
    }
}

#[tokio::test]
async fn a_foreign_directory_is_kept_out() {
    let (mut cluster, mut other, mut lone) = tokio::join!(
        Cluster::of_three(&PATIENT),
        Cluster::of_three(&[]),
        Node::alone(&[])
    );
    other.kill_all();
    lone.kill();

    let start_on = |node: &mut Node, directory: PathBuf| {
        node.kill();
        std::fs::remove_dir_all(node.data_dir()).unwrap();
        std::fs::rename(directory, node.data_dir()).unwrap();
        node.start();
    };
    start_on(&mut cluster[0], other[0].data_dir());
    wait_for_reason(&cluster[0], "from another cluster").await;

    for (directory, complaint) in [
        (other[1].data_dir(), "belongs to node 2"),
        (lone.data_dir(), "a cluster of one node"),
    ] {
        start_on(&mut cluster[0], directory);
        assert_eq!(cluster[0].wait_for_exit().await, Some(2));
        assert!(cluster[0].log().contains(complaint));
    }
    post_numbers(&mut cluster[1].client(), 0..1).await;
}

#[tokio::test]
async fn a_node_whose_log_was_cut_short_stops_and_the_others_lose_nothing() {
    let mut cluster = Cluster::of_three(&PATIENT).await;
    for number in 0..20 {
        post_numbers(&mut cluster[2].client(), number..number + 1).await;
    }
    cluster[2].kill();
    let logs = files_under(&cluster[2].data_dir())
        .into_iter()
        .filter(|path| path.extension().is_some_and(|end| end == "log"));
    let segment = logs
        .max_by_key(|path| path.metadata().unwrap().len())
        .unwrap();
    let bytes = std::fs::read(&segment).unwrap();
    let written = bytes.iter().rposition(|&byte| byte != 0).unwrap();
    std::fs::write(segment, &bytes[..written / 2]).unwrap();
    cluster[2].start();
    assert_eq!(cluster[2].wait_for_exit().await, Some(1));

    let last_line = cluster[2].log().lines().last().unwrap().to_owned();
    assert!(
        last_line.contains("damaged") && last_line.contains("quorate cluster remove 3"),
        "{last_line}"
    );
    assert_eq!(drain(&mut cluster[0].client()).await, numbers(0..20));
}
