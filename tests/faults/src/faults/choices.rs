//! The random choices of a fault, which a seed repeats.

use anyhow::Result;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::cluster::{Cluster, sleep_ms};
use crate::history::NodeId;

pub struct Choices {
    pub rng: ChaCha8Rng,
}

impl Choices {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: ChaCha8Rng::seed_from_u64(seed),
        }
    }

    pub fn coin(&mut self) -> bool {
        self.rng.random()
    }

    pub fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        *options
            .choose(&mut self.rng)
            .expect("something to choose from")
    }

    /// The leader, and the followers in a random order.
    pub async fn roles(&mut self, cluster: &mut Cluster) -> Result<(NodeId, Vec<NodeId>)> {
        let leader = cluster.leader().await?;
        let mut followers = cluster.others(&[leader]);
        followers.shuffle(&mut self.rng);
        Ok((leader, followers))
    }

    /// The leader half of the time.
    pub async fn victim(&mut self, cluster: &mut Cluster) -> Result<NodeId> {
        let is_leader = self.coin();
        let (leader, followers) = self.roles(cluster).await?;
        Ok(if is_leader { leader } else { followers[0] })
    }

    /// Lets a fault last. Some end before an election, and some after requests have timed out.
    pub async fn let_fault_last(&mut self) {
        sleep_ms(self.rng.random_range(300..1500)).await;
    }
}
