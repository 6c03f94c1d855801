//! Builds what a node runs once it has a cluster, from the bottom up, and starts its tasks.

use std::sync::Arc;

use tokio::sync::mpsc::Receiver;

use crate::apply::{Applier, Replica};
use crate::clock::SharedClock;
use crate::error::Failure;
use crate::health::{watch_space, watch_state};
use crate::host::Host;
use crate::leader::{LeaderRouter, ReadIndex};
use crate::long_poll::{LongPolls, Relay};
use crate::maintenance::{
    LogCompactor, SicknessWatch, Sweeper, VersionSwitch, enforce_deadlines, repair_membership,
    report_expiries,
};
use crate::membership::{Leadership, MembershipEditor};
use crate::peers::ClusterIdentity;
use crate::probe::{ClusterStatus, Prober, cluster_status};
use crate::raft::Consensus;
use crate::read::Reader;
use crate::write::{GroupCommit, Outbox, Submission, Writer, forward_proposals};

/// Only `node` sees the whole. Each part holds only those before it that it needs.
pub(super) struct Parts {
    pub identity: ClusterIdentity,
    pub clock: Arc<SharedClock>,
    pub outbox: Arc<Outbox>,
    pub long_polls: Arc<LongPolls>,
    pub applier: Applier,
    pub consensus: Arc<Consensus>,
    pub router: Arc<LeaderRouter>,
    pub read_index: Arc<ReadIndex>,
    pub group_commit: Arc<GroupCommit>,
    pub writer: Writer,
    pub reader: Reader,
    pub relay: Arc<Relay>,
    pub prober: Arc<Prober>,
    pub leadership: Arc<Leadership>,
    pub editor: Arc<MembershipEditor>,
}

impl Parts {
    /// Returns once the log that `replica` lacks has been replayed.
    pub async fn start(
        host: &Arc<Host>,
        cluster_id: u64,
        replica: Replica,
    ) -> Result<Arc<Self>, Failure> {
        let config = &host.config;
        let on_disk = host.directory.identity();
        let identity = ClusterIdentity {
            cluster_id,
            directory_id: on_disk.directory_id,
        };
        let clock = Arc::<SharedClock>::default();

        // The state thread, and those who listen to it.
        let outbox = Arc::new(Outbox::new(
            on_disk.directory_id,
            on_disk.boot,
            config.pending_bytes_max,
            config.replies.clone(),
        ));
        let long_polls = Arc::<LongPolls>::default();
        let applier = Applier::start(
            replica,
            host.directory.clone(),
            outbox.clone(),
            long_polls.clone(),
            host.halt.clone(),
        );

        // Raft, and the way to its leader.
        let consensus = Consensus::start(
            config,
            identity,
            host.log_store.clone(),
            applier.clone(),
            host.dialer.clone(),
            host.health.clone(),
            &host.halt,
        );
        let consensus = Arc::new(consensus.await?);
        let follows_log = host.health.takes_append(0);
        let router = Arc::new(LeaderRouter::new(
            consensus.clone(),
            host.dialer.clone(),
            identity,
            follows_log,
        ));
        let read_index = Arc::new(ReadIndex::new(
            router.clone(),
            consensus.clone(),
            applier.clone(),
            clock.clone(),
        ));

        // The paths of requests.
        let (group_commit, submissions) =
            GroupCommit::new(consensus.clone(), clock.clone(), config.request_timeout);
        let writer = Writer {
            config: config.clone(),
            outbox: outbox.clone(),
            applier: applier.clone(),
        };
        let reader = Reader {
            config: config.clone(),
            read_index: read_index.clone(),
            applier: applier.clone(),
            outbox: outbox.clone(),
        };
        let relay = Arc::new(Relay {
            long_polls: long_polls.clone(),
            router: router.clone(),
            applier: applier.clone(),
            halt: host.halt.clone(),
        });

        // The other members.
        let prober = Arc::new(Prober::new(
            host.clone(),
            identity,
            consensus.clone(),
            applier.clone(),
            clock.clone(),
        ));
        let leadership = Arc::new(Leadership {
            host: host.clone(),
            consensus: consensus.clone(),
            prober: prober.clone(),
        });
        let editor = Arc::new(MembershipEditor {
            host: host.clone(),
            consensus: consensus.clone(),
            applier: applier.clone(),
            prober: prober.clone(),
            leadership: leadership.clone(),
            changing: Default::default(),
        });

        let parts = Arc::new(Self {
            identity,
            clock,
            outbox,
            long_polls,
            applier,
            consensus,
            router,
            read_index,
            group_commit,
            writer,
            reader,
            relay,
            prober,
            leadership,
            editor,
        });
        parts.spawn_request_tasks(host, submissions);
        parts.spawn_maintenance(host);

        // They last as long as the process, even if the runtime does not. An exit while a thread is
        // closing its database would abort it.
        std::mem::forget(parts.clone());
        Ok(parts)
    }

    pub fn status(&self) -> ClusterStatus {
        cluster_status(&self.prober, &self.consensus, self.outbox.version())
    }

    /// The tasks without which no request is answered.
    fn spawn_request_tasks(&self, host: &Host, submissions: Receiver<Submission>) {
        let halt = &host.halt;
        halt.spawn("reads", self.read_index.clone().run());

        let forward = forward_proposals(
            self.outbox.clone(),
            self.router.clone(),
            self.read_index.clone(),
            self.group_commit.clone(),
        );
        halt.spawn("proposals", forward);

        halt.spawn("probes", self.prober.clone().run());
        halt.spawn("waiters", self.relay.clone().run());
        halt.spawn("group commit", self.group_commit.clone().run(submissions));
    }

    fn spawn_maintenance(&self, host: &Arc<Host>) {
        let halt = &host.halt;
        let deadlines = enforce_deadlines(self.outbox.clone(), self.long_polls.clone());
        halt.spawn("deadlines", deadlines);

        halt.spawn("expiry reports", report_expiries(self.applier.clone()));

        let space = watch_space(host.health.clone(), host.directory.clone());
        halt.spawn("disk space", space);

        let state = watch_state(host.health.clone(), self.applier.clone());
        halt.spawn("state health", state);

        let compactor = LogCompactor::new(
            host.clone(),
            self.consensus.clone(),
            self.applier.clone(),
            self.prober.clone(),
        );
        halt.spawn("checkpoints", compactor.run());

        let sweeper = Sweeper {
            config: host.config.clone(),
            consensus: self.consensus.clone(),
            applier: self.applier.clone(),
            clock: self.clock.clone(),
            outbox: self.outbox.clone(),
        };
        halt.spawn("sweeps", sweeper.run());

        let repair = repair_membership(
            host.config.clone(),
            self.consensus.clone(),
            self.editor.clone(),
        );
        halt.spawn("membership", repair);

        let sickness = SicknessWatch {
            host: host.clone(),
            consensus: self.consensus.clone(),
            router: self.router.clone(),
            prober: self.prober.clone(),
            leadership: self.leadership.clone(),
        };
        halt.spawn("sickness", sickness.run());

        let version = VersionSwitch {
            config: host.config.clone(),
            consensus: self.consensus.clone(),
            applier: self.applier.clone(),
            outbox: self.outbox.clone(),
            prober: self.prober.clone(),
            editor: self.editor.clone(),
        };
        halt.spawn("version", version.run());
    }
}
