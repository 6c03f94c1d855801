//! Runs loads on a cluster of its own, and judges the nodes as well as their replies.

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use crate::cluster::Cluster;
use crate::loads::Load;
use crate::memory::MB;
use crate::report::Report;
use crate::target::{Size, Target};
use crate::threads::run_loads;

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
    let flags = loads.iter().flat_map(|load| load.flags).copied().collect();
    let files_max = loads.iter().find_map(|load| load.files_max);
    let cluster = Arc::new(Cluster::new(binary, data, flags, files_max)?);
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
        if let Err(error) = cluster.check_term().await {
            nodes.misses.push(error.to_string());
        }
        let peak_mb = cluster.kill() / MB;
        nodes.figures.push(format!("peak {peak_mb} MB"));

        let restart_s = cluster.start().await?.as_secs_f64();
        // The leader takes up sweeps and deliveries only once it is ready.
        tokio::time::sleep(Duration::from_secs(1)).await;
        cluster.check_alive()?;
        let peak_mb = cluster.kill() / MB;
        nodes
            .figures
            .push(format!("restart in {restart_s:.1} s with {peak_mb} MB"));
        anyhow::Ok(())
    };
    let outcome = tokio::select! {
        outcome = trial => outcome,
        death = cluster.death() => Err(death),
    };

    if let Err(error) = outcome {
        nodes.misses.push(format!("{error:#}"));
    }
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
