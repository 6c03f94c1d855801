//! What a node has whether or not it has a cluster: its settings, its disk and a way to call out.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use quorate_state_machine::VERSION;
use quorate_storage::{DataDir, LogStore, StorageError};

use crate::apply::Replica;
use crate::clock::wall_clock_ms;
use crate::config::Config;
use crate::error::Failure;
use crate::health::{DiskHealth, StorageStats};
use crate::peers::{Dialer, PROTOCOL_MAX, PROTOCOL_MIN};
use crate::proto::Report;
use crate::tasks::{Halt, blocking};

pub(crate) struct Host {
    pub config: Arc<Config>,
    pub directory: Arc<DataDir>,
    pub log_store: Arc<LogStore>,
    pub health: Arc<DiskHealth>,
    pub dialer: Arc<Dialer>,
    pub halt: Halt,
    stopping: AtomicBool,
}

impl Host {
    /// Opens the data directory. Also gives the state, as of its last checkpoint.
    pub async fn open(config: Config) -> Result<(Arc<Self>, Replica), Failure> {
        let data_dir = config.data_dir.clone();
        let node_id = config.node_id;
        let checkpoint_bytes = config.checkpoint_bytes;
        let opened = blocking(move || {
            let directory = DataDir::open(&data_dir, node_id)?;
            let log = directory.open_log()?;
            let state = directory.open_state()?;
            log.expect_purges_every(checkpoint_bytes);

            let stats = StorageStats {
                disk: directory.disk_space()?,
                log: log.stats()?,
                state: state.stats()?,
            };
            let replica = Replica::open(state)?;
            Ok::<_, StorageError>((Arc::new(directory), Arc::new(log), replica, stats))
        });
        let (directory, log_store, replica, stats) = opened.await?;

        let health = DiskHealth::new(&config, log_store.clone(), stats);
        let dialer = Dialer::new(config.peer_tls.clone(), config.election_timeout);
        let host = Self {
            config: Arc::new(config),
            directory,
            log_store,
            health: Arc::new(health),
            dialer: Arc::new(dialer),
            halt: Halt::default(),
            stopping: AtomicBool::new(false),
        };
        Ok((Arc::new(host), replica))
    }

    pub fn begin_stop(&self) {
        self.stopping.store(true, Relaxed);
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    /// The part of this node's answer to a probe that needs no cluster.
    pub fn report(&self) -> Report {
        let identity = self.directory.identity();
        Report {
            node_id: identity.node_id,
            directory_id: identity.directory_id,
            // A node whose Raft has yet to start is no use to its cluster, but must not be taken
            // for a new one.
            cluster_id: identity.cluster_id,
            backup_id: identity.backup_id,
            wall_clock_ms: wall_clock_ms(),
            release: env!("CARGO_PKG_VERSION").into(),
            protocol_min: PROTOCOL_MIN,
            protocol_max: PROTOCOL_MAX,
            command_version: VERSION,
            disk_low: self.health.is_low(),
            has_encryption_key: self.config.has_encryption_key,
            stopping: self.is_stopping(),
            health: Some(self.health.report()),
            ..Report::default()
        }
    }
}
