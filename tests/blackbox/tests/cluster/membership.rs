//! Nodes are added and removed while the cluster serves.

use quorate_harness::{Cluster, Finished, Node, eventually, run};
use serde_json::Value;

use crate::queue::*;
use crate::traffic::Traffic;

pub async fn cluster_command(at: &Node, arguments: &[&str]) -> Finished {
    run(&[&["cluster"], arguments, &["--url", &at.url()]].concat()).await
}

pub async fn add(at: &Node, node: &Node) -> Finished {
    eventually("the new node listens", async || {
        node.client().get("/healthz").send().await.ok()
    })
    .await;
    cluster_command(
        at,
        &["add", &format!("{}={}", node.id, node.peer.address())],
    )
    .await
}

fn joiner(id: u64) -> Node {
    let mut node = Node::new(id, &PATIENT);
    node.add_flags(&["--join", "--peer-listen", &node.peer.address()]);
    node.start();
    node
}

async fn voters(at: &Node) -> Vec<u64> {
    at.wait_until_ready().await;
    let status: Value =
        serde_json::from_str(&cluster_command(at, &["status", "--json"]).await.succeeded())
            .unwrap();
    let voters = status["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|node| node["role"] != "learner");
    voters.map(|node| node["id"].as_u64().unwrap()).collect()
}

#[tokio::test]
async fn a_cluster_grows_from_one_to_five_and_shrinks_back_under_load() {
    let mut cluster = Cluster::new(1, &PATIENT);
    cluster.start_all().await;
    let mut traffic = Traffic::start(vec![cluster[0].url()]).await;
    for id in 2..=5 {
        cluster.push(joiner(id));
        let newest = &cluster[id as usize - 1];
        assert_eq!(
            add(&cluster[id as usize - 2], newest).await.succeeded(),
            format!("Node {id} is a voter.\n")
        );
        traffic
            .route_to(cluster.iter().map(Node::url).collect())
            .await;
        traffic.flows().await;
    }
    assert_eq!(voters(&cluster[4]).await, [1, 2, 3, 4, 5]);

    // The founder, which leads, goes first.
    while cluster.len() > 1 {
        let leaving = cluster.remove(0);
        traffic
            .route_to(cluster.iter().map(Node::url).collect())
            .await;
        cluster_command(&cluster[0], &["remove", &leaving.id.to_string()])
            .await
            .succeeded();
        eventually("the removed node is not ready", async || {
            (!leaving.is_ready().await).then_some(())
        })
        .await;
        traffic.flows().await;
    }
    assert_eq!(voters(&cluster[0]).await, [5]);
    traffic.finish().await;
    let complaint = cluster_command(&cluster[0], &["remove", "5"])
        .await
        .failed();
    assert!(complaint.contains("the only voter"));
}

#[tokio::test]
async fn a_lone_node_grows_once_it_has_a_peer_port() {
    let mut first = Node::alone(&PATIENT).await;
    let second = joiner(2);
    post_numbers(&mut first.client(), 0..10).await;
    let complaint = add(&first, &second).await.failed();
    assert!(complaint.contains("it has no peer port"));

    first.stop().await;
    first.add_flags(&["--peer-listen", &first.peer.address()]);
    first.start();
    first.wait_until_ready().await;
    add(&first, &second).await.succeeded();
    assert_eq!(
        cluster_command(&first, &["transfer-leader", "2"])
            .await
            .succeeded(),
        "Node 2 leads.\n"
    );
    assert_eq!(drain(&mut second.client()).await, numbers(0..10));
}

#[tokio::test]
async fn changes_that_would_do_harm_are_refused() {
    let mut cluster = Cluster::of_three(&PATIENT).await;
    let leader = cluster.leader().await;
    let down = (leader + 1) % 3;
    let up = (leader + 2) % 3;
    cluster[down].kill();
    let at = &cluster[leader];
    let absent = Node::new(4, &[]);
    let refusal = async |arguments: &[&str]| cluster_command(at, arguments).await.failed();
    let complaint = refusal(&["remove", &cluster[up].id.to_string()]).await;
    assert!(complaint.contains("would cost the quorum"));
    let complaint = refusal(&["remove", "9"]).await;
    assert!(complaint.contains("not one of the members"));

    let complaint = refusal(&["transfer-leader", &cluster[down].id.to_string()]).await;
    assert!(complaint.contains("not a healthy voter"));
    let complaint = refusal(&["add", &format!("4={}", absent.peer.address())]).await;
    assert!(complaint.contains("no node answers"));
    let complaint = refusal(&["add", &format!("4={}", cluster[up].api.address())]).await;
    assert!(
        complaint.contains("peer port and not the API's"),
        "{complaint}"
    );
    let complaint = refusal(&["add", &format!("4={}", cluster[up].peer.address())]).await;
    assert!(complaint.contains("not 4"));
    let printed = cluster_command(at, &["status"]).await.succeeded();
    assert!(printed.contains("unreachable"));
    assert_eq!(voters(at).await, [1, 2, 3]);
    let printed = cluster_command(at, &["remove", &cluster[down].id.to_string()])
        .await
        .succeeded();
    for part in ["Stop it", "if you are replacing it", "quorate cluster add"] {
        assert!(printed.contains(part), "{printed}");
    }
    assert_eq!(voters(at).await.len(), 2);
}

#[tokio::test]
async fn a_member_that_moves_gets_the_log_at_its_new_address() {
    let mut cluster = Cluster::of_three(&PATIENT).await;
    let leader = cluster.leader().await;
    let moved = cluster.follower().await;
    cluster[moved].kill();
    cluster[moved].peer = quorate_harness::Port::reserve();

    let address = cluster[moved].peer.address();
    cluster[moved].flags = [&PATIENT[..], &["--peer-listen", &address]]
        .concat()
        .into_iter()
        .map(String::from)
        .collect();
    cluster[moved].start();
    add(&cluster[leader], &cluster[moved]).await.succeeded();
    post_numbers(&mut cluster[leader].client(), 0..10).await;
    assert_eq!(drain(&mut cluster[moved].client()).await, numbers(0..10));
}
