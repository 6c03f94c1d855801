//! Several nodes with the same `--peers`.

use std::ops::{Deref, DerefMut};

use crate::client::get_json;
use crate::node::Node;
use crate::serve::peer_list;
use crate::wait::eventually;

/// Node 1 is at index 0.
pub struct Cluster(Vec<Node>);

impl Cluster {
    /// Not yet started.
    pub fn new(size: u64, flags: &[&str]) -> Self {
        let mut nodes: Vec<_> = (1..=size).map(|id| Node::new(id, flags)).collect();
        let peers = peer_list(nodes.iter().map(|node| (node.id, node.peer.address())));
        for node in &mut nodes {
            node.add_flags(&["--peer-listen", &node.peer.address(), "--peers", &peers]);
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
        for node in &mut self.0 {
            if !node.is_running() {
                node.start();
            }
        }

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
            for (index, node) in self.0.iter().enumerate() {
                if node.is_running()
                    && node.is_ready().await
                    && node.status().await["leader"] == node.id
                {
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
            let mut hashes = Vec::new();
            for node in self.0.iter().filter(|node| node.is_running()) {
                hashes.push(get_json(&mut node.client(), "/admin/state-hash").await?);
            }
            let at_one_index = hashes
                .iter()
                .all(|hash| hash["index"] == hashes[0]["index"]);
            at_one_index.then_some(hashes)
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
