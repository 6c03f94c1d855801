//! What clients notice of a failover and of a rolling restart, with default timeouts. The figures
//! depend on the machine being idle, so they are printed and not asserted.

use std::ops::Range;

use anyhow::Result;
use futures::future::join_all;

use crate::cluster::{Cluster, sleep_ms};
use crate::history::{NodeId, SECOND, Time};
use crate::rig::client::is_ready;

const FAILOVERS: usize = 5;
const HEALTH_CHECK_INTERVAL_MS: u64 = 500;

pub async fn measure(cluster: &mut Cluster) -> Result<()> {
    for _ in 0..FAILOVERS {
        let leader = cluster.leader().await?;
        let from = cluster.history.now();
        let others = cluster.others(&[leader]);
        cluster.kill(&[leader])?;
        cluster.served_by(others.len(), &others).await?;
        cluster.start(leader)?;
        cluster.recover().await?;
        sleep_ms(1000).await;

        let what = "leader killed (target 2 s, 0 errors)";
        report(cluster, what, from..cluster.history.now(), &others).await;
    }

    let members = cluster.members.clone();
    let route = cluster.workload.router();
    let from = cluster.history.now();
    let balancer = tokio::spawn(async move {
        loop {
            let if_ready = async |&id: &NodeId| is_ready(id).await.then_some(id);
            let ready = join_all(members.iter().map(if_ready)).await;
            route(ready.into_iter().flatten().collect());
            sleep_ms(HEALTH_CHECK_INTERVAL_MS).await;
        }
    });
    let rolled = roll(cluster).await;
    balancer.abort();
    rolled?;

    let what = "rolling restart (target 0.3 s, 0 errors)";
    report(cluster, what, from..cluster.history.now(), &cluster.members).await;
    Ok(())
}

/// The leader goes first, so that leadership moves at least once.
async fn roll(cluster: &mut Cluster) -> Result<()> {
    let leader = cluster.leader().await?;
    for id in [vec![leader], cluster.others(&[leader])].concat() {
        cluster.stop_gracefully(id).await?;
        cluster.start(id)?;
        cluster
            .until("the node to be ready", async |_| {
                is_ready(id).await.then_some(())
            })
            .await?;
        sleep_ms(2 * HEALTH_CHECK_INTERVAL_MS).await;
    }
    Ok(())
}

async fn report(cluster: &Cluster, what: &str, span: Range<Time>, nodes: &[NodeId]) {
    // A request enters the history when it ends.
    drop(cluster.workload.pause().await);
    let mut events = cluster.history.events();
    events.retain(|event| {
        nodes.contains(&event.node) && event.end >= span.start && event.start < span.end
    });

    let prompt = events.iter().filter(|event| !event.op.waits());
    let longest_s = prompt
        .map(|event| event.end - event.start)
        .max()
        .unwrap_or(0) as f64
        / SECOND as f64;
    let errors: Vec<_> = events
        .iter()
        .filter(|event| event.outcome.is_error())
        .collect();
    println!(
        "  {what}: longest wait {longest_s:.3} s, {} errors in {} requests",
        errors.len(),
        events.len()
    );
    if let Some(first) = errors.first() {
        println!("    the first: {first} got {:?}", first.outcome);
    }
}
