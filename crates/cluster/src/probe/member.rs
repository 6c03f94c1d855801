//! Probes one member.
//!
//! A member that does not answer at the membership's address is looked for at the one in this
//! node's `--peers`, and at the one that it has announced itself. Its directory id proves who
//! answers. The membership's address comes first, so stale flags do no harm.

use std::time::Instant;

use futures::future::join_all;

use super::view::{ClusterView, PeerState};
use crate::clock::{TOLERANCE_MS, wall_clock_ms};
use crate::host::Host;
use crate::peers::{Moved, check_protocol, describe};
use crate::proto::{ExpectedMember, NodeId, ProbeRequest, Report};

/// Probes the member that the membership has at the address `listed`, and logs what has changed.
pub(super) async fn probe_member(
    host: &Host,
    view: &ClusterView,
    expected: ExpectedMember,
    listed: &str,
) -> PeerState {
    let node_id = expected.node_id;
    let before = view.peers.lock().get(&node_id).cloned();
    let last = before.clone().unwrap_or_else(PeerState::unseen);

    let is_in_place = last.current().is_some() && last.moved.is_none();
    let other_addresses = if is_in_place {
        Vec::new()
    } else {
        other_addresses(host, view, node_id, listed)
    };
    let elsewhere = other_addresses.into_iter().map(async |found| {
        // A stranger at a stale address is not to be told that it is expected there.
        let is_known = last
            .moved
            .as_ref()
            .is_some_and(|moved| moved.found == found);
        let mut state = probe_address(host, &found, &expected, is_known, &last)
            .await
            .ok()?;
        state.moved = Some(Moved {
            listed: listed.to_owned(),
            found,
        });
        Some(state)
    });
    let in_place = probe_address(host, listed, &expected, true, &last);
    let (in_place, elsewhere) = tokio::join!(in_place, join_all(elsewhere));

    let state = match (in_place, elsewhere.into_iter().flatten().next()) {
        (Ok(state), _) | (Err(_), Some(state)) => state,
        (Err(problem), None) => PeerState {
            problem: Some(problem),
            failures: last.failures.saturating_add(1),
            ..last
        },
    };
    log_changes(node_id, before.as_ref(), &state);
    state
}

/// Where else the member may be.
fn other_addresses(host: &Host, view: &ClusterView, node_id: NodeId, listed: &str) -> Vec<String> {
    let flagged = host.config.peers.get(&node_id).cloned();
    let announced = view.announced.lock().get(&node_id).cloned();

    let mut addresses: Vec<_> = flagged.into_iter().chain(announced).collect();
    addresses.retain(|address| address != listed);
    addresses.dedup();
    addresses
}

/// With `says_expected`, the node at `address` is told whom this one takes it for.
async fn probe_address(
    host: &Host,
    address: &str,
    expected: &ExpectedMember,
    says_expected: bool,
    last: &PeerState,
) -> Result<PeerState, String> {
    let request = ProbeRequest {
        from_node_id: host.config.node_id,
        enrolment: says_expected.then_some(*expected),
        from_address: host.config.own_address().to_owned(),
        snapshot_bytes: None,
    };
    let asked_at = Instant::now();
    let answer = host.dialer.probe(address, request).await;
    let report = answer.map_err(|status| format!("unreachable: {}", describe(&status)))?;
    check_report(&report, expected)?;

    let took = asked_at.elapsed();
    Ok(PeerState {
        skew_ms: report.wall_clock_ms as i64 - wall_clock_ms() as i64,
        report: Some(report),
        round_trip: took.min(last.took),
        took,
        ..PeerState::unseen()
    })
}

const RESTORED_ALONE: &str = "it was restored from a backup, but the others still run the old \
    cluster; to finish the restore, stop all nodes and move the others' data directories away";

/// Checks that a report comes from the member that was expected.
fn check_report(report: &Report, expected: &ExpectedMember) -> Result<(), String> {
    check_protocol(report)?;
    if report.node_id != expected.node_id {
        return Err(format!("node {} answers at its address", report.node_id));
    }
    if report
        .cluster_id
        .is_some_and(|id| id != expected.cluster_id)
    {
        return Err("its data directory is from another cluster".into());
    }
    if report.directory_id != expected.directory_id && report.backup_id.is_some() {
        return Err(RESTORED_ALONE.into());
    }
    if report.directory_id != expected.directory_id {
        return Err("it has lost its data directory; remove it and add it again".into());
    }
    Ok(())
}

fn log_changes(node: NodeId, before: Option<&PeerState>, now: &PeerState) {
    if before.and_then(kind_of_problem) != kind_of_problem(now) {
        match &now.problem {
            Some(problem) => tracing::warn!(node, problem, "a node is out of touch"),
            None => tracing::info!(node, "a node is back in touch"),
        }
    }

    if let Some(moved) = &now.moved
        && before.is_none_or(|before| before.moved != now.moved)
    {
        tracing::warn!(
            node,
            listed = moved.listed,
            found = moved.found,
            "a node answers at a new address"
        );
    }

    let is_skewed = |state: &PeerState| state.skew_ms.unsigned_abs() > TOLERANCE_MS;
    match (before.is_some_and(is_skewed), is_skewed(now)) {
        (false, true) => tracing::warn!(
            node,
            skew_s = now.skew_ms / 1000,
            "clock skew: a node's wall clock differs from this node's"
        ),
        (true, false) => tracing::info!(node, "a node's wall clock agrees with this node's again"),
        _ => {}
    }
}

/// Leaves out the cause of "unreachable", which varies from one probe to the next.
fn kind_of_problem(state: &PeerState) -> Option<&str> {
    state.problem.as_ref()?.split(':').next()
}
