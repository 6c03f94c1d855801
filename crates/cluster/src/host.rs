//! What a node has whether or not it has a cluster, and how it starts.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use quorate_storage::{DataDir, StorageError};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, SetOnce};
use tokio::time::{Instant, timeout};

use crate::applier::Replica;
use crate::enrolment::Enrolment;
use crate::error::{CAUSE_WAIT, Halt};
use crate::health::{Health, StorageVitals};
use crate::member::Member;
use crate::peers::Dialer;
use crate::{Config, Failure, blocking, service};

/// Backups and state hashes under way. Each pins the files that it holds and takes a thread.
const COPIES_MAX: usize = 2;

pub(crate) struct Host {
    pub config: Config,
    pub directory: Arc<DataDir>,
    pub dialer: Arc<Dialer>,
    pub halt: Halt,
    pub enrolment: Enrolment,
    pub health: Arc<Health>,
    /// A copy of what `health` knows, for the path of every write.
    pub disk_low: AtomicBool,
    pub stopping: AtomicBool,
    pub member: SetOnce<Arc<Member>>,
    pub copies: Arc<Semaphore>,
}

impl Host {
    pub async fn start(
        config: Config,
        peer_listener: Option<TcpListener>,
    ) -> Result<Arc<Self>, Arc<Failure>> {
        let (data_dir, node_id, checkpoint_bytes) = (
            config.data_dir.clone(),
            config.node_id,
            config.checkpoint_bytes,
        );
        let opened = blocking(move || {
            let directory = DataDir::open(&data_dir, node_id)?;
            let (log, state) = (directory.open_log()?, directory.open_state()?);
            log.expect_purges_every(checkpoint_bytes);
            let vitals = StorageVitals {
                disk: directory.disk_space()?,
                log: log.stats()?,
                state: state.stats()?,
            };
            Ok::<_, StorageError>((
                Arc::new(directory),
                Arc::new(log),
                Replica::open(state)?,
                vitals,
            ))
        });
        let (directory, log, replica, vitals) = opened.await.map_err(Failure::from)?;
        let health = Arc::new(Health::new(&config, log.clone(), vitals));
        let host = Arc::new(Self {
            dialer: Arc::new(Dialer::new(
                config.peer_tls.clone(),
                config.election_timeout,
            )),
            config,
            directory,
            halt: Halt::default(),
            enrolment: Enrolment::default(),
            disk_low: AtomicBool::new(health.is_low()),
            health,
            stopping: AtomicBool::new(false),
            member: SetOnce::new(),
            copies: Arc::new(Semaphore::new(COPIES_MAX)),
        });
        if let Some(cluster_id) = host.directory.identity().cluster_id {
            host.check_belongs(&replica.applied)?;
            match Member::start(host.clone(), cluster_id, log, replica).await {
                Ok(member) => drop(host.member.set(member)),
                Err(failure) => {
                    return Err(timeout(CAUSE_WAIT, host.halt.wait())
                        .await
                        .unwrap_or(failure.into()));
                }
            }
        } else {
            let (this, state) = (host.clone(), replica.store);
            host.halt.spawn("enrolment", async move {
                this.member.set(this.enrol(log, state).await?).ok();
                Ok(())
            });
        }
        if let Some(listener) = peer_listener {
            host.halt
                .spawn("peer port", service::serve(host.clone(), listener));
        }
        Ok(host)
    }

    /// Where peers reach this node, as far as it knows; empty if it does not.
    pub fn address(&self) -> &str {
        self.config
            .peers
            .get(&self.config.node_id)
            .map_or("", String::as_str)
    }

    pub fn deadline(&self) -> Instant {
        Instant::now() + self.config.request_timeout
    }
}
