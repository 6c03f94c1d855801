//! Loads of legal requests that cost a cluster as much as its limits allow.
//!
//! A load works in a project of its own, on nodes that need no token. It first makes what it needs,
//! and then sends its requests for a set time. It misses if a request hangs, if a reply is not one
//! that the API documents, or if too few requests were served to show anything. [`LOADS`] lists the
//! loads.
//!
//! There are two ways in. [`run_together`] loads nodes that the caller runs, and leaves it to the
//! caller to watch them, with a [`MemoryCap`] on each. [`benchmark`] starts a cluster of its own,
//! and judges the nodes as well.

mod bodies;
mod cluster;
mod http;
mod loads;
mod memory;
mod report;
mod run;
mod session;
mod subscribers;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{Barrier, oneshot};
use tokio::task::unconstrained;

use crate::cluster::Cluster;
pub use crate::loads::{LOADS, Load};
pub use crate::memory::{MEMORY_CAP_BYTES, MemoryCap};
pub use crate::report::Report;
use crate::run::Run;

const MB: u64 = 1_000_000;

/// The nodes to load, and how hard.
#[derive(Debug, Clone)]
pub struct Target {
    /// Where the nodes serve the API.
    pub nodes: Vec<SocketAddr>,
    /// An address of this machine for the loads' subscribers to listen on. The nodes need it in
    /// `--notify-allow`.
    pub subscriber_address: IpAddr,
    pub size: Size,
    /// How long the loads last once they are set up. One that has had too few requests served by
    /// then goes on a while.
    pub duration: Duration,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Size {
    /// For a release build.
    Full,
    /// Fewer clients and less data, for a debug build on a busy machine. No time is judged, but for
    /// a hang.
    Short,
}

/// Runs at once all the loads that need no special settings, and gives a report for each.
///
/// The subscribers are served on the caller's runtime until the reports are dropped. The loads'
/// queues stay.
pub async fn run_together(target: &Target) -> Vec<Report> {
    let loads: Vec<_> = LOADS.iter().filter(|load| load.can_share()).collect();
    run_loads(&loads, target, None).await
}

/// Runs `loads` at once on three new nodes of `binary`, and then restarts the nodes.
///
/// The last report is on the nodes. If one of them dies, the loads are given up and that is the
/// only report.
pub async fn benchmark(
    binary: &Path,
    data: &Path,
    loads: &[&'static Load],
    size: Size,
    duration: Duration,
) -> Result<Vec<Report>> {
    let cluster = Arc::new(Cluster::new(binary, data, loads)?);
    let _stop = StopOnDrop(&cluster);
    let target = Target {
        nodes: cluster.addresses(),
        subscriber_address: Ipv4Addr::LOCALHOST.into(),
        size,
        duration,
    };
    let mut reports = Vec::new();
    let mut nodes = Report::new("nodes");

    let trial = async {
        cluster.start().await?;
        reports = run_loads(loads, &target, Some(&cluster)).await;
        nodes.misses.extend(
            cluster
                .check_term()
                .await
                .err()
                .map(|error| error.to_string()),
        );
        nodes
            .figures
            .push(format!("peak {} MB", cluster.kill() / MB));

        let restart = cluster.start().await?;
        // The leader takes up sweeps and deliveries only once it is ready.
        tokio::time::sleep(Duration::from_secs(1)).await;
        cluster.check_alive()?;
        nodes.figures.push(format!(
            "restart in {:.1} s with {} MB",
            restart.as_secs_f64(),
            cluster.kill() / MB
        ));
        anyhow::Ok(())
    };
    let outcome = tokio::select! {
        outcome = trial => outcome,
        death = cluster.death() => Err(death),
    };

    nodes
        .misses
        .extend(outcome.err().map(|error| format!("{error:#}")));
    reports.push(nodes);
    Ok(reports)
}

/// The loads' threads share the cluster, and may let go of it only after the process has ended.
struct StopOnDrop<'a>(&'a Cluster);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.destroy();
    }
}

/// Gives each load a thread, so that one with many clients cannot delay the clients of another.
async fn run_loads(
    loads: &[&'static Load],
    target: &Target,
    cluster: Option<&Arc<Cluster>>,
) -> Vec<Report> {
    raise_file_limit();
    let all_set_up = Arc::new(Barrier::new(loads.len()));
    let is_alone = loads.len() == 1;

    let mut receivers = Vec::new();
    for &load in loads {
        let run = Run::new(
            load.name,
            target.clone(),
            is_alone,
            cluster.cloned(),
            all_set_up.clone(),
            Handle::current(),
        );
        let (mut sender, receiver) = oneshot::channel();
        receivers.push((load.name, receiver));

        std::thread::spawn(move || {
            let runtime = Builder::new_current_thread()
                .enable_all()
                .build()
                .expect("a runtime for the load");
            runtime.block_on(async {
                // All the clients are one task. Tokio's budget for a task would have most of them
                // polled in vain.
                let outcome = tokio::select! {
                    outcome = unconstrained((load.run)(&run)) => outcome,
                    () = sender.closed() => return,
                };
                sender.send(run.finish(outcome).await).ok();
            });
        });
    }

    let mut reports = Vec::new();
    for (name, receiver) in receivers {
        reports.push(
            receiver
                .await
                .unwrap_or_else(|_| panic!("the load {name} panicked")),
        );
    }
    reports
}

/// Each client takes a file, and many systems start a process with a limit of 1024.
fn raise_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    )
    .ok();
}
