//! A restore that is done wrong says how to finish it.

use quorate_harness::{Cluster, Node, eventually, run};
use serde_json::json;

use crate::backup::restore;
use crate::full_disks::wait_for_readiness_to_say;
use crate::queue::*;

async fn back_up(node: &Node, name: &str) -> String {
    let file = node.root().join(name).display().to_string();
    let backup = run(&["backup", &file, "--url", &node.url()]).await;
    backup.succeeded();
    file
}

#[tokio::test]
async fn a_node_restored_beside_the_old_cluster_is_not_taken_for_a_lost_one() {
    let mut cluster = Cluster::of_three(&PATIENT).await;
    post_numbers(&mut cluster[0].client(), 0..3).await;
    let file = back_up(&cluster[0], "backup").await;
    post(&mut cluster[0].client(), [json!("too late")]).await;

    cluster[0].kill();
    std::fs::remove_dir_all(cluster[0].data_dir()).unwrap();
    restore(&file, &cluster[0]).await.succeeded();
    cluster[0].start();
    wait_for_readiness_to_say(&cluster[0], "To finish the restore").await;
    eventually("the others say so too", async || {
        let status = cluster[1].status().await.to_string();
        status
            .contains("it was restored from a backup")
            .then_some(())
    })
    .await;

    cluster.kill_all();
    for other in [1, 2] {
        std::fs::remove_dir_all(cluster[other].data_dir()).unwrap();
    }
    cluster.start_all().await;
    assert_eq!(drain(&mut cluster[1].client()).await, numbers(0..3));
}

#[tokio::test]
async fn nodes_restored_from_different_backups_log_an_error_with_the_remedy() {
    let old = Node::alone(&PATIENT).await;
    let mut new = Cluster::new(3, &PATIENT);
    for index in [0, 1] {
        post(&mut old.client(), [json!(index)]).await;
        let file = back_up(&old, &format!("backup-{index}")).await;
        restore(&file, &new[index]).await.succeeded();
    }
    for index in 0..3 {
        new[index].start();
    }

    eventually("the log has the error", async || {
        let is_error = |line: &str| line.contains("ERROR") && line.contains("different backups");
        new[0].log().lines().any(is_error).then_some(())
    })
    .await;
    wait_for_readiness_to_say(&new[0], "empty its data directory").await;
}
