//! Nodes that come back at other addresses.

use quorate_harness::{Cluster, Node, Port, eventually, peer_list};

use crate::membership::add;
use crate::queue::*;

const FLAGS: [&str; 2] = ["--request-timeout-ms", "18000"];

fn peers_of(cluster: &Cluster) -> String {
    peer_list(cluster.iter().map(|node| (node.id, node.peer.address())))
}

fn set_peers(node: &mut Node, peers: &str) {
    node.flags.clear();
    node.add_flags(&FLAGS);
    node.add_flags(&["--peer-listen", &node.peer.address(), "--peers", peers]);
}

/// Gives the old port, which no other test may take while the nodes still call it.
fn move_node(node: &mut Node) -> Port {
    node.kill();
    std::mem::replace(&mut node.peer, Port::reserve())
}

async fn wait_for_true_addresses(cluster: &Cluster) {
    for viewer in cluster.iter() {
        eventually("the membership has every node's address", async || {
            let status = viewer.status().await;
            let is_listed = |(index, node): (usize, &Node)| {
                status["nodes"][index]["address"] == node.peer.address()
            };
            cluster.iter().enumerate().all(is_listed).then_some(())
        })
        .await;
    }
}

#[tokio::test]
async fn nodes_that_all_restart_at_new_addresses_find_each_other() {
    let mut cluster = Cluster::of_three(&FLAGS).await;
    post_numbers(&mut cluster[0].client(), 0..10).await;
    assert!(!cluster[0].log().contains("disagree"));

    // One of them gets the address that another had.
    let mut old_ports: Vec<_> = cluster.iter_mut().map(move_node).collect();
    std::mem::swap(&mut cluster[0].peer, &mut old_ports[1]);
    let peers = peers_of(&cluster);
    cluster.iter_mut().for_each(|node| set_peers(node, &peers));
    cluster.start_all().await;

    assert_eq!(drain(&mut cluster[2].client()).await, numbers(0..10));
    cluster[0]
        .wait_for_log("--peers and the membership disagree")
        .await;
    wait_for_true_addresses(&cluster).await;
}

#[tokio::test]
async fn a_node_that_moves_alone_tells_the_others() {
    let mut cluster = Cluster::of_three(&FLAGS).await;
    let _old_port = move_node(&mut cluster[2]);
    let peers = peers_of(&cluster);
    set_peers(&mut cluster[2], &peers);
    cluster.start_all().await;
    wait_for_true_addresses(&cluster).await;
}

#[tokio::test]
async fn stale_peers_do_not_undo_a_change_of_address() {
    let mut cluster = Cluster::of_three(&FLAGS).await;
    let stale = peers_of(&cluster);
    let _old_port = move_node(&mut cluster[2]);
    set_peers(&mut cluster[2], &stale);
    cluster[2].start();
    cluster[0].wait_until_ready().await;
    add(&cluster[0], &cluster[2]).await.succeeded();
    wait_for_true_addresses(&cluster).await;

    cluster.kill_all();
    cluster.start_all().await;
    post_numbers(&mut cluster[2].client(), 0..10).await;
    cluster[0]
        .wait_for_log("--peers and the membership disagree")
        .await;
    wait_for_true_addresses(&cluster).await;
}
