//! The kinds of fault, and the order in which a seed draws them.

use anyhow::{Context, Result};
use clap::ValueEnum;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::choices::Choices;
use super::{fsyncs, members, network, processes, storage};
use crate::cluster::Cluster;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Fault {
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

impl Fault {
    pub fn name(self) -> String {
        self.to_possible_value()
            .map(|value| value.get_name().to_owned())
            .unwrap_or_default()
    }

    /// Returns once the cluster has recovered.
    pub async fn inject(self, cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
        cluster.history.note(format!("fault: {}", self.name()));
        let injected = match self {
            Self::Kill => processes::kill(cluster, choices).await,
            Self::Pause => processes::pause(cluster, choices).await,
            Self::Restart => processes::restart(cluster, choices).await,
            Self::ClockJump => processes::jump_clock(cluster, choices).await,
            Self::IsolateLeader => network::isolate_leader(cluster, choices).await,
            Self::IsolateFollower => network::isolate_follower(cluster, choices).await,
            Self::OneWay => network::one_way(cluster, choices).await,
            Self::Partial => network::partial(cluster, choices).await,
            Self::Delay => network::delay(cluster, choices).await,
            Self::Reset => network::reset(cluster, choices).await,
            Self::Membership => members::change(cluster, choices).await,
            Self::Wipe => members::wipe(cluster, choices).await,
            Self::FullDisk => storage::fill(cluster, choices).await,
            Self::Damage => storage::damage_any(cluster, choices).await,
            Self::FailedFsync => fsyncs::fail(cluster, choices).await,
            Self::HungFsync => fsyncs::hang(cluster, choices).await,
            Self::SlowFsyncs => fsyncs::slow_down(cluster, choices).await,
            Self::PowerLossAll => storage::power_loss_on_all(cluster).await,
            Self::PowerLossOne => storage::power_loss_on_one(cluster, choices).await,
        };
        injected.with_context(|| format!("during {}", self.name()))?;
        cluster
            .recover()
            .await
            .with_context(|| format!("after {}", self.name()))
    }
}

/// Deals from shuffled decks, so that even a short run has every kind. Each fault has a seed of its
/// own, so the choices that one makes do not change the next.
pub fn schedule(seed: u64, kinds: &[Fault], count: usize) -> Vec<(Fault, u64)> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut deck = Vec::new();
    let deal = || {
        if deck.is_empty() {
            deck = kinds.to_vec();
            deck.shuffle(&mut rng);
        }
        Some((deck.pop()?, rng.random()))
    };
    std::iter::from_fn(deal).take(count).collect()
}
