//! Backups, restores, and life after the loss of a majority.

use quorate_harness::{Cluster, Finished, Node, run};
use serde_json::{Value, json};

use crate::queue::*;

async fn restore(file: &str, node: &Node) -> Finished {
    run(&[
        "restore",
        file,
        "--data-dir",
        node.data_dir().to_str().unwrap(),
        "--node-id",
        &node.id.to_string(),
    ])
    .await
}

#[tokio::test]
async fn a_backup_of_a_live_cluster_starts_a_new_one() {
    let old = Cluster::of_three(&PATIENT).await;
    let mut client = old[0].client();
    client
        .put(QUEUE)
        .json(&json!({"owner": "billing"}))
        .send()
        .await
        .unwrap();
    post_numbers(&mut client, 0..1000).await;
    let held = claim(&mut client, 5, 3600).await;
    let file = old[0].root().join("backup").display().to_string();
    let backup = run(&["backup", &file, "--url", &old[old.follower().await].url()]).await;
    assert!(backup.stderr.contains("%)"), "no progress: {backup:?}");

    backup.succeeded();
    let after_backup = post(&mut client, [json!("too late")]).await;
    let complaint = run(&["backup", &file, "--url", &old.urls()]).await.failed();
    assert!(complaint.contains("--force"));

    let mut new = Cluster::new(3, &PATIENT);
    restore(&file, &new[1]).await.succeeded();
    new.start_all().await;
    let mut client = new[0].client();
    let reply = client.get(QUEUE).send().await.unwrap();
    assert_eq!(reply.parse::<Value>().unwrap()["owner"], "billing");
    assert_eq!(drain(&mut client).await, numbers(5..1000));

    delete(&mut client, &bulk_delete_path(&held)).await;
    assert!(
        post(&mut client, [json!("new")]).await[0] > after_backup[0],
        "an id could be used again"
    );
    assert_ne!(
        new[0].status().await["cluster_id"],
        old[0].status().await["cluster_id"]
    );
    new.assert_replicas_equal().await;
}

#[tokio::test]
async fn a_damaged_backup_and_a_used_directory_are_refused() {
    let mut node = Node::alone(&[]).await;
    post(&mut node.client(), [noise(50_000)]).await;
    let file = node.root().join("backup").display().to_string();
    run(&["backup", &file, "--url", &node.url()])
        .await
        .succeeded();
    node.kill();
    assert!(
        restore(&file, &node)
            .await
            .failed()
            .contains("already holds data")
    );

    let whole = std::fs::read(&file).unwrap();
    let mut target = Node::new(1, &[]);
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 1;

    for (bytes, complaint) in [
        (&flipped[..], "damaged"),
        (&whole[..whole.len() - 1], "cut short"),
        (b"hello", "not a quorate backup"),
    ] {
        std::fs::write(&file, bytes).unwrap();
        assert!(
            restore(&file, &target).await.failed().contains(complaint),
            "{complaint}"
        );
    }
    std::fs::write(&file, whole).unwrap();
    restore(&file, &target).await.succeeded();
    target.start();
    target.wait_until_ready().await;
    assert_eq!(stats(&mut target.client()).await["total"], 1);
}

#[tokio::test]
async fn one_survivor_is_enough_to_start_again() {
    let mut old = Cluster::of_three(&PATIENT).await;
    let survivor = old.follower().await;
    post_numbers(&mut old[survivor].client(), 0..2000).await;
    let file = old[0].root().join("backup").display().to_string();
    let data_dir = old[survivor].data_dir().display().to_string();
    let complaint = run(&["backup", &file, "--data-dir", &data_dir])
        .await
        .failed();
    assert!(complaint.contains("in use"));
    old.kill_all();
    run(&["backup", &file, "--data-dir", &data_dir])
        .await
        .succeeded();

    let mut new = Cluster::new(3, &PATIENT);
    restore(&file, &new[0]).await.succeeded();
    new.start_all().await;
    assert_eq!(drain(&mut new[2].client()).await, numbers(0..2000));
}
