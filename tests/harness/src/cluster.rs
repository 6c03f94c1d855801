//! Several nodes with the same `--peers`.

use std::ops::{Deref, DerefMut};

use serde_json::Value;

use crate::{Node, eventually};

/// Node 1 is at index 0.
pub struct Cluster(Vec<Node>);

impl Cluster {
    /// Not yet started.
    pub fn new(size: u64, flags: &[&str]) -> Self {
        let mut nodes: Vec<_> = (1..=size).map(|id| Node::new(id, flags)).collect();
        let peers: Vec<_> = nodes
            .iter()
            .map(|node| format!("{}={}", node.id, node.peer.address()))
            .collect();
        for node in &mut nodes {
            node.add_flags(&[
                "--peer-listen",
                &node.peer.address(),
                "--peers",
                &peers.join(","),
            ]);
        }
        Self(nodes)
    }

    /// Three nodes, ready to serve.
    pub async fn of_three(flags: &[&str]) -> Self {
        let mut cluster = Self::new(3, flags);
        cluster.start_all().await;
        cluster
    }

    /// Starts the nodes that are down, and waits until all are ready.
    pub async fn start_all(&mut self) {
        self.0
            .iter_mut()
            .filter(|node| !node.is_running())
            .for_each(Node::start);
        for node in &self.0 {
            node.wait_until_ready().await;
        }
    }

    pub fn kill_all(&mut self) {
        self.0.iter_mut().for_each(Node::kill);
    }

    /// The index of the running node that leads a majority.
    pub async fn leader(&self) -> usize {
        eventually("a node leads", async || {
            for (index, node) in self
                .0
                .iter()
                .enumerate()
                .filter(|(_, node)| node.is_running())
            {
                if node.is_ready().await && node.status().await["leader"] == node.id {
                    return Some(index);
                }
            }
            None
        })
        .await
    }

    pub async fn follower(&self) -> usize {
        (self.leader().await + 1) % self.0.len()
    }

    /// Every node's URL, as `--url` takes them.
    pub fn urls(&self) -> String {
        self.0.iter().map(Node::url).collect::<Vec<_>>().join(",")
    }

    /// Waits until the running nodes have applied the same entries, and asserts that their states
    /// are equal.
    pub async fn assert_replicas_equal(&self) {
        let hashes = eventually("the nodes stand at one index", async || {
            let mut hashes: Vec<Value> = Vec::new();
            for node in self.0.iter().filter(|node| node.is_running()) {
                hashes.push(
                    node.client()
                        .get("/admin/state-hash")
                        .send()
                        .await
                        .ok()?
                        .into_success()
                        .ok()?
                        .parse()
                        .unwrap(),
                );
            }
            hashes
                .iter()
                .all(|hash| hash["index"] == hashes[0]["index"])
                .then_some(hashes)
        })
        .await;
        assert!(
            hashes[0]["hash"].is_string() && hashes.iter().all(|hash| *hash == hashes[0]),
            "{hashes:#?}"
        );
    }
}

impl Deref for Cluster {
    type Target = Vec<Node>;

    fn deref(&self) -> &Vec<Node> {
        &self.0
    }
}

impl DerefMut for Cluster {
    fn deref_mut(&mut self) -> &mut Vec<Node> {
        &mut self.0
    }
}
