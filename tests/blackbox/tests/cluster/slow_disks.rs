//! Disks that are slow, or that hang.

use std::time::Duration;

use quorate_harness::{Cluster, HANG, Node, eventually};
use serde_json::{Value, json};

use crate::full_disks::wait_for_readiness_to_say;
use crate::membership::cluster_command;
use crate::metrics::scrape;
use crate::queue::*;
use crate::traffic::Traffic;

const LOG: &str = "raft-log";
const STATE: &str = ".sst";
const SLOW: Duration = Duration::from_millis(400);
const PATIENT_CLIENTS: [&str; 2] = ["--request-timeout-ms", "18000"];
/// The shortest times after which a disk counts as hung.
const QUICK_DETECTION: [&str; 4] = [
    "--request-timeout-ms",
    "18000",
    "--election-timeout-ms",
    "500",
];

fn others(cluster: &Cluster, sick: usize) -> [&Node; 2] {
    [&cluster[(sick + 1) % 3], &cluster[(sick + 2) % 3]]
}

async fn wait_for_another_leader(cluster: &Cluster, sick: usize) {
    for node in cluster.iter() {
        eventually("another node leads", async || {
            node.status().await["leader"]
                .as_u64()
                .filter(|leader| *leader != cluster[sick].id)
        })
        .await;
    }
}

/// Asserts that every view of the cluster names the disk.
async fn wait_until_called_hung(cluster: &Cluster, sick: usize, work: &str, database: &str) {
    let node = &cluster[sick];
    wait_for_readiness_to_say(
        node,
        &format!("the disk of node {} is hung: {work}", node.id),
    )
    .await;

    for viewer in cluster.iter() {
        eventually("the status names the disk", async || {
            cluster_command(viewer, &["status"])
                .await
                .succeeded()
                .contains("disk hung")
                .then_some(())
        })
        .await;
    }

    let metrics = scrape(node).await;
    let stalled = format!("quorate_storage_write_stalled{{database=\"{database}\"}} 1\n");
    for line in ["quorate_disk_hung 1\n", "quorate_ready 0\n", &stalled] {
        assert!(metrics.contains(line), "{line} is not in {metrics}");
    }
}

async fn recover(cluster: &Cluster, sick: usize) {
    cluster[sick].restore_disk_speed();
    cluster[sick].wait_until_ready().await;
    cluster.assert_replicas_equal().await;
}

async fn hang_log_under_traffic(cluster: &Cluster, sick: usize) {
    let mut traffic = Traffic::start(others(cluster, sick).map(Node::url).into()).await;
    cluster[sick].slow_syncs(LOG, HANG);
    wait_until_called_hung(cluster, sick, "a write of the log", "log").await;
    wait_for_another_leader(cluster, sick).await;
    traffic.flows().await;
    traffic.finish().await;
    recover(cluster, sick).await;
    let metrics = scrape(&cluster[sick]).await;
    assert!(metrics.contains("quorate_disk_hung 0\n"));
}

#[tokio::test]
async fn a_leader_whose_log_hangs_hands_over() {
    let cluster = Cluster::with_slowable_disks(&QUICK_DETECTION).await;
    hang_log_under_traffic(&cluster, cluster.leader().await).await;
}

/// Raft itself waits for the disk at each purge of the log, and can then hand over nothing.
#[tokio::test]
async fn a_leader_whose_raft_waits_for_its_hung_log_is_replaced() {
    let cluster = Cluster::with_slowable_disks(&[&QUICK_DETECTION[..], &SHORT_LOG].concat()).await;
    let sick = cluster.leader().await;
    let [healthy, _] = others(&cluster, sick);
    cluster[sick].slow_syncs(LOG, HANG);
    for _ in 0..5 {
        post(&mut healthy.client(), [noise(100_000)]).await;
    }

    wait_for_another_leader(&cluster, sick).await;
    assert_eq!(drain(&mut healthy.client()).await.len(), 5);
    recover(&cluster, sick).await;
}

#[tokio::test]
async fn a_follower_whose_log_hangs_stops_no_client_of_the_others() {
    let cluster = Cluster::with_slowable_disks(&QUICK_DETECTION).await;
    hang_log_under_traffic(&cluster, cluster.follower().await).await;
}

#[tokio::test]
async fn a_leader_whose_state_cannot_be_flushed_hands_over() {
    let cluster = Cluster::with_slowable_disks(&[&QUICK_DETECTION[..], &SHORT_LOG].concat()).await;
    let sick = cluster.leader().await;
    let [healthy, _] = others(&cluster, sick);
    cluster[sick].slow_syncs(STATE, HANG);
    post(&mut healthy.client(), [noise(100_000)]).await;

    wait_until_called_hung(&cluster, sick, "a flush of the state", "state").await;
    wait_for_another_leader(&cluster, sick).await;
    assert_eq!(drain(&mut healthy.client()).await.len(), 1);
    recover(&cluster, sick).await;
}

#[tokio::test]
async fn a_leader_whose_state_thread_hangs_hands_over() {
    let mut cluster = Cluster::with_slowable_disks(
        &[&QUICK_DETECTION[..], &["--shutdown-delay-ms", "0"]].concat(),
    )
    .await;
    post(&mut cluster[0].client(), [noise(100_000)]).await;

    // After a restart the body is in no cache.
    cluster[0].stop().await;
    cluster.start_all().await;
    eventually("node 1 leads", async || {
        (cluster_command(&cluster[0], &["transfer-leader", "1"])
            .await
            .code
            == Some(0))
        .then_some(())
    })
    .await;

    cluster[0].slow_reads(STATE, HANG);
    let mut client = cluster[0].client();
    tokio::spawn(async move {
        client
            .get(format!("{QUEUE}/messages?echo=true"))
            .send()
            .await
            .ok()
    });

    wait_until_called_hung(&cluster, 0, "a job on the state", "state").await;
    wait_for_another_leader(&cluster, 0).await;
    assert_eq!(drain(&mut cluster[1].client()).await.len(), 1);
    recover(&cluster, 0).await;
}

#[tokio::test]
async fn a_leader_with_a_far_slower_disk_hands_over() {
    let cluster = Cluster::with_slowable_disks(&QUICK_DETECTION).await;
    let sick = cluster.leader().await;
    let traffic = Traffic::start(others(&cluster, sick).map(Node::url).into()).await;
    cluster[sick].slow_syncs(LOG, SLOW);

    eventually("the disk is called slow", async || {
        scrape(&cluster[sick])
            .await
            .contains("quorate_disk_slow 1\n")
            .then_some(())
    })
    .await;
    wait_for_another_leader(&cluster, sick).await;
    traffic.finish().await;
}

async fn outlast_leader_with_syncs_of(delay: Duration) {
    let mut cluster = Cluster::with_slowable_disks(&PATIENT_CLIENTS).await;
    cluster.iter().for_each(|node| node.slow_syncs(LOG, delay));
    let mut client = cluster[0].client();
    let mut posted = 0;

    // Long enough for a disk to be called slow, were it compared wrongly.
    while delay * posted < Duration::from_secs(6) {
        post(&mut client, [json!(posted)]).await;
        posted += 1;
    }
    assert!(
        cluster
            .iter()
            .all(|node| !node.log().contains("gives up leadership"))
    );

    let dead = cluster.leader().await;
    cluster[dead].kill();
    for node in others(&cluster, dead) {
        node.wait_until_ready().await;
        post(&mut node.client(), [json!(posted)]).await;
        posted += 1;
    }
    let bodies: Vec<Value> = drain(&mut others(&cluster, dead)[0].client()).await;
    assert_eq!(bodies, numbers(0..posted.into()));
}

#[tokio::test]
async fn where_all_disks_are_slow_nobody_hands_over_and_an_election_finishes() {
    tokio::join!(
        outlast_leader_with_syncs_of(SLOW),
        outlast_leader_with_syncs_of(3 * SLOW)
    );
}

/// The nodes have had no write from which to learn how slow their disks are.
#[tokio::test]
async fn an_election_finishes_on_disks_that_have_only_just_become_slow() {
    let mut cluster = Cluster::with_slowable_disks(&PATIENT_CLIENTS).await;
    let dead = cluster.leader().await;
    cluster.iter().for_each(|node| node.slow_syncs(LOG, SLOW));
    cluster[dead].kill();

    let [survivor, _] = others(&cluster, dead);
    survivor.wait_until_ready().await;
    post_numbers(&mut survivor.client(), 0..1).await;
}
