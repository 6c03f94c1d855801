//! Every scenario, with the settings of its nodes and the function that plays it.

use anyhow::Result;
use clap::ValueEnum;

use super::{deposed, disks, hostile, membership, partitions, pauses, upgrade, waiting};
use crate::audit::audit;
use crate::cluster::Cluster;
use crate::faults::{Choices, Fault};
use crate::rig::node::Setup;
use crate::workload::PAGE_LIMIT;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Scenario {
    /// All nodes lose power, and then the only witness of some writes
    PowerLoss,
    /// A bit flips in, or the end is cut off, a segment of the log and a table
    DamagedFiles,
    /// A node returns empty, and members change amid kills and partitions
    Membership,
    /// Of five nodes one is isolated and the leader reaches only one follower
    FiveNodes,
    /// Posts fill the disks, workers drain them, and posting resumes
    FullDisk,
    /// A cut-off node answers 503 and returns without an election
    CutOff,
    /// A leader that was replaced behind a partition answers no read
    DeposedLeader,
    /// A majority serves through one-way and partial partitions
    OneWay,
    /// A majority serves while calls to or from the leader are blocked
    BlockedCalls,
    /// A node whose fsync fails stops
    FailedFsync,
    /// The leader dies, and connections break, while answers are on their way
    LostAnswers,
    /// Claims that wait on the followers are woken by the next leader
    Waiters,
    /// The costliest legal requests, on nodes whose memory is capped
    Hostile,
    /// The seeded schedule of faults
    Random,
    /// Measures what clients notice of a failover and a rolling restart; not run by default
    Pauses,
    /// A rolling upgrade from --old-binary, with a rollback; not run by default
    Upgrade,
}

impl Scenario {
    pub fn name(self) -> String {
        self.to_possible_value()
            .map(|value| value.get_name().to_owned())
            .unwrap_or_default()
    }

    pub fn runs_by_default(self) -> bool {
        !matches!(self, Self::Pauses | Self::Upgrade)
    }

    /// Only [`Upgrade`](Self::Upgrade) heeds the `old_version`.
    pub fn setup(self, old_version: Option<u32>) -> Setup {
        let flags = vec![("min-claim-ttl", 1), ("max-page-limit", PAGE_LIMIT as u64)];
        let default = Setup {
            founders: 3,
            disk_megabytes: 512,
            fakes_clocks: false,
            caps_memory: false,
            flags,
            old_version: None,
        };
        let short_timeouts = default
            .clone()
            .with("election-timeout-ms", 400)
            .with("request-timeout-ms", 1000)
            .with("shutdown-delay-ms", 100);

        // A node that is away for a second or two needs a snapshot.
        let short_log = short_timeouts
            .clone()
            .with("checkpoint-bytes", 32 << 10)
            .with("log-retain-bytes", 16 << 10);
        match self {
            Self::Pauses => default,
            // A debug build on a busy machine stalls for longer than the default timeout. The
            // benchmark keeps that.
            Self::Hostile => Setup {
                disk_megabytes: 3072,
                caps_memory: true,
                ..default
            }
            .with("election-timeout-ms", 3000),
            Self::FullDisk => Setup {
                disk_megabytes: 160,
                ..default
            },
            // No stall of a busy machine may pass for the election that must not happen.
            Self::CutOff => short_timeouts.with("election-timeout-ms", 2000),
            // Only the log's own fsync stands between these and a loss, and no snapshot hides a
            // repeat.
            Self::PowerLoss | Self::FailedFsync | Self::LostAnswers => short_timeouts,
            Self::DeposedLeader => short_timeouts,
            Self::Waiters => short_timeouts.with("request-timeout-ms", 5000),
            Self::FiveNodes => Setup {
                founders: 5,
                ..short_timeouts
            },
            Self::Random => Setup {
                fakes_clocks: true,
                ..short_log
            },
            Self::DamagedFiles | Self::Membership | Self::OneWay | Self::BlockedCalls => short_log,
            // No client may see an error, so no stall of a busy machine may time a request out, and
            // a node that is up must never fall so far behind that a snapshot skips its outcomes.
            Self::Upgrade => Setup {
                old_version,
                ..short_timeouts
            }
            .with("election-timeout-ms", 4000)
            .with("request-timeout-ms", 15_000)
            .with("checkpoint-bytes", 256 << 10)
            .with("log-retain-bytes", 1 << 20)
            .with("idempotency-window", upgrade::KEY_WINDOW_S)
            .with("project-max-bytes", 1 << 30),
        }
    }

    /// Ends with the audit. Only [`Random`](Self::Random) follows the `schedule`.
    pub async fn play(
        self,
        cluster: &mut Cluster,
        choices: &mut Choices,
        schedule: &[(Fault, u64)],
    ) -> Result<()> {
        let played = match self {
            Self::Upgrade => return upgrade::play(cluster).await,
            Self::PowerLoss => disks::power_loss(cluster, choices).await,
            Self::DamagedFiles => disks::damaged_files(cluster, choices).await,
            Self::Membership => membership::amid_faults(cluster, choices).await,
            Self::FiveNodes => partitions::five_nodes(cluster, choices).await,
            Self::FullDisk => disks::fill_by_posting(cluster).await,
            Self::CutOff => partitions::cut_off(cluster, choices).await,
            Self::DeposedLeader => deposed::stale_reads(cluster, choices).await,
            Self::OneWay => partitions::one_way(cluster, choices).await,
            Self::BlockedCalls => partitions::blocked_calls(cluster, choices).await,
            Self::FailedFsync => Fault::FailedFsync.inject(cluster, choices).await,
            Self::LostAnswers => partitions::lost_answers(cluster, choices).await,
            Self::Waiters => waiting::across_failover(cluster, choices).await,
            Self::Hostile => hostile::loads_and_restart(cluster).await,
            Self::Pauses => pauses::measure(cluster).await,
            Self::Random => {
                for &(kind, seed) in schedule {
                    kind.inject(cluster, &mut Choices::new(seed)).await?;
                }
                Ok(())
            }
        };
        played?;
        audit(cluster).await
    }
}
