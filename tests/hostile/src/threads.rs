//! Runs several loads at once, each on a thread of its own.

use std::sync::Arc;

use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{Barrier, oneshot};
use tokio::task::unconstrained;

use crate::cluster::Cluster;
use crate::loads::{LOADS, Load};
use crate::report::Report;
use crate::run::Run;
use crate::target::Target;

/// Runs at once all the loads that need no special settings, and gives a report for each.
///
/// The subscribers are served on the caller's runtime until the reports are dropped. The loads'
/// queues stay.
pub async fn run_together(target: &Target) -> Vec<Report> {
    let loads: Vec<_> = LOADS.iter().filter(|load| load.can_share()).collect();
    run_loads(&loads, target, None).await
}

/// Gives each load a thread, so that one with many clients cannot delay the clients of another.
pub async fn run_loads(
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
        let (sender, receiver) = oneshot::channel();
        receivers.push((load.name, receiver));
        std::thread::spawn(move || run_on_this_thread(load, run, sender));
    }

    let mut reports = Vec::new();
    for (name, receiver) in receivers {
        let report = receiver.await;
        reports.push(report.unwrap_or_else(|_| panic!("the load {name} panicked")));
    }
    reports
}

/// Gives up if nobody waits for the report any more.
fn run_on_this_thread(load: &Load, run: Run, mut report: oneshot::Sender<Report>) {
    let runtime = Builder::new_current_thread().enable_all().build();
    runtime.expect("a runtime for the load").block_on(async {
        // All the clients are one task. Tokio's budget for a task would have most of them polled in
        // vain.
        let outcome = tokio::select! {
            outcome = unconstrained((load.run)(&run)) => outcome,
            () = report.closed() => return,
        };
        report.send(run.finish(outcome).await).ok();
    });
}

/// Each client takes a file, and many systems start a process with a limit of 1024.
fn raise_file_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    setrlimit(Resource::Nofile, limit).ok();
}
