//! The faults, and their seeded schedule. A fault begins on a cluster whose members all serve, and
//! leaves it able to recover.

mod fsyncs;
pub mod links;
pub mod members;
pub mod processes;
pub mod storage;

use anyhow::{Context, Result};
use clap::ValueEnum;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::cluster::{Cluster, sleep_ms};
use crate::history::NodeId;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Kind {
    Kill,
    Pause,
    Restart,
    ClockJump,
    IsolateLeader,
    IsolateFollower,
    OneWay,
    Partial,
    Delay,
    Reset,
    Membership,
    Wipe,
    FullDisk,
    Damage,
    FailedFsync,
    HungFsync,
    SlowFsyncs,
    PowerLossAll,
    PowerLossOne,
}

/// A fault's choices.
pub struct Dice(pub ChaCha8Rng);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    pub fn coin(&mut self) -> bool {
        self.0.random()
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices
            .choose(&mut self.0)
            .expect("something to choose from")
    }

    /// The leader, and the followers in a random order.
    pub async fn roles(&mut self, cluster: &mut Cluster) -> Result<(NodeId, Vec<NodeId>)> {
        let leader = cluster.leader().await?;
        let mut followers = cluster.others(&[leader]);
        followers.shuffle(&mut self.0);
        Ok((leader, followers))
    }

    /// The leader half of the time.
    pub async fn victim(&mut self, cluster: &mut Cluster) -> Result<NodeId> {
        let is_leader = self.coin();
        let (leader, followers) = self.roles(cluster).await?;
        Ok(if is_leader { leader } else { followers[0] })
    }

    /// Lets a fault last. Some end before an election, and some after requests have timed out.
    pub async fn linger(&mut self) {
        sleep_ms(self.0.random_range(300..1500)).await;
    }
}

impl Kind {
    pub fn name(self) -> String {
        self.to_possible_value()
            .map(|value| value.get_name().to_owned())
            .unwrap_or_default()
    }

    pub async fn inject(self, cluster: &mut Cluster, dice: &mut Dice) -> Result<()> {
        cluster.history.note(format!("fault: {}", self.name()));
        let injected = match self {
            Self::Kill => processes::kill(cluster, dice).await,
            Self::Pause => processes::pause(cluster, dice).await,
            Self::Restart => processes::restart(cluster, dice).await,
            Self::ClockJump => processes::jump_clock(cluster, dice).await,
            Self::IsolateLeader => links::isolate_leader(cluster, dice).await,
            Self::IsolateFollower => links::isolate_follower(cluster, dice).await,
            Self::OneWay => links::one_way(cluster, dice).await,
            Self::Partial => links::partial(cluster, dice).await,
            Self::Delay => links::delay(cluster, dice).await,
            Self::Reset => links::reset(cluster, dice).await,
            Self::Membership => members::change(cluster, dice).await,
            Self::Wipe => members::wipe(cluster, dice).await,
            Self::FullDisk => storage::fill(cluster, dice).await,
            Self::Damage => storage::damage_any(cluster, dice).await,
            Self::FailedFsync => fsyncs::fail(cluster, dice).await,
            Self::HungFsync => fsyncs::hang(cluster, dice).await,
            Self::SlowFsyncs => fsyncs::slow_down(cluster, dice).await,
            Self::PowerLossAll => storage::power_loss_on_all(cluster).await,
            Self::PowerLossOne => storage::power_loss_on_one(cluster, dice).await,
        };
        injected.with_context(|| format!("during {}", self.name()))?;
        cluster
            .recover()
            .await
            .with_context(|| format!("after {}", self.name()))
    }
}

/// Deals from shuffled decks, so that even a short run has every kind. Each fault has a seed of its
/// own, so what one does with its dice does not change the next.
pub fn schedule(seed: u64, kinds: &[Kind], count: usize) -> Vec<(Kind, u64)> {
    let (mut rng, mut deck) = (ChaCha8Rng::seed_from_u64(seed), Vec::new());
    let deal = || {
        if deck.is_empty() {
            deck = kinds.to_vec();
            deck.shuffle(&mut rng);
        }
        Some((deck.pop()?, rng.random()))
    };
    std::iter::from_fn(deal).take(count).collect()
}
