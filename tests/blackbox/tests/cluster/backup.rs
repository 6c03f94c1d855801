//! Backups, restores, and life after the loss of a majority.

use quorate_harness::{Cluster, Finished, Node, finish, quorate, run};
use serde_json::{Value, json};

use crate::costs::wait_for_version_2;
use crate::fake_clock::{Faked, fake_clocks};
use crate::queue::*;

pub async fn restore(file: &str, node: &Node) -> Finished {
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
    let printed = restore(&file, &new[1]).await.succeeded();
    for part in [
        "usual settings",
        "empty data directories",
        "revoked since work again",
    ] {
        assert!(printed.contains(part), "{printed}");
    }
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
async fn a_backup_of_yesterday_says_what_will_expire_and_can_keep_it() {
    let mut old = Node::new(1, &PATIENT);
    fake_clocks(&mut old, Faked::WallClock, -86_400);
    old.start();
    old.wait_until_ready().await;
    wait_for_version_2(&old).await;

    // More than one step of the walk.
    let mut client = old.client();
    post_numbers(&mut client, 0..5000).await;
    let policy = json!({"_dead_letter_queue": "dead", "_dead_letter_on_expiry": true});
    let request = client.put("/v2/queues/kept").json(&policy);
    request.send_with_failover().await.unwrap();
    let messages = json!({"messages": [{"body": 1}, {"body": 2, "ttl": 200_000}]});
    let request = client.post("/v2/queues/kept/messages").json(&messages);
    request.send_with_failover().await.unwrap();

    let file = old.root().join("backup").display().to_string();
    run(&["backup", &file, "--url", &old.url()])
        .await
        .succeeded();
    old.kill();

    let mut plain = Node::new(1, &PATIENT);
    let printed = restore(&file, &plain).await.succeeded();
    for part in [
        "5001 messages will expire",
        "those messages, 1 will move",
        "--extend-ttls",
    ] {
        assert!(printed.contains(part), "{printed}");
    }
    plain.start();
    plain.wait_until_ready().await;
    assert_eq!(stats(&mut plain.client()).await["total"], 0);

    let mut extended = Cluster::new(3, &PATIENT);
    let data_dir = extended[0].data_dir().display().to_string();
    let arguments = ["restore", &file, "--data-dir", &data_dir, "--extend-ttls"];
    let printed = run(&arguments).await.succeeded();
    for part in ["back to 5002 messages", "\n0 messages will expire"] {
        assert!(printed.contains(part), "{printed}");
    }

    extended.start_all().await;
    let mut client = extended[1].client();
    assert_eq!(stats(&mut client).await["total"], 5000);
    let first = &claim(&mut client, 1, 60).await[0];
    let left_s = first["ttl"].as_u64().unwrap() - first["age"].as_u64().unwrap();
    assert!((3000..=3602).contains(&left_s), "{first}");
    extended.assert_replicas_equal().await;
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
        (b"\x1f\x8b\x08", "gunzip -c FILE | quorate restore -"),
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

#[tokio::test]
async fn a_backup_goes_through_a_pipe_and_fails_if_that_is_closed() {
    let old = Node::alone(&PATIENT).await;
    post_numbers(&mut old.client(), 0..10).await;
    let mut new = Node::new(1, &PATIENT);
    let backup = || {
        let mut command = quorate();
        command.args(["backup", "-", "--url", &old.url()]);
        command.current_dir(old.root());
        command
    };

    let (reader, writer) = std::io::pipe().unwrap();
    let mut from = backup();
    from.stdout(writer);
    let mut to = quorate();
    to.args(["restore", "-", "--data-dir"]).arg(new.data_dir());
    to.stdin(reader);
    let (sent, restored) = tokio::join!(finish(from), finish(to));
    assert!(sent.stderr.contains("checksums match"), "{sent:?}");
    sent.succeeded();
    restored.succeeded();
    assert!(!old.root().join("-").exists());

    new.start();
    new.wait_until_ready().await;
    assert_eq!(drain(&mut new.client()).await, numbers(0..10));

    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut unread = backup();
    unread.stdout(writer);
    let complaint = finish(unread).await.failed();
    assert!(complaint.contains("incomplete"), "{complaint}");
}
