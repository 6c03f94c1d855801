//! A member's background work: deadlines, the disk, and the leader's sweeps.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Command, RaiseVersion, Sweep};
use quorate_state_machine::{Outcome, VERSION};
use tokio::time::{Instant, sleep};

use crate::log_keeper::LogKeeper;
use crate::member::Member;
use crate::survey::Sighting;
use crate::{Failure, Unavailable, blocking};

pub(crate) const TICK: Duration = Duration::from_millis(200);
const SWEEP_PAUSE_MIN: Duration = Duration::from_millis(50);
/// No timer is set for less than a second ahead, so none can be missed in this time.
const SWEEP_PAUSE_MAX: Duration = Duration::from_millis(900);
const DISK_RESERVE_BYTES_MAX: u64 = 1 << 30;

pub(crate) fn start(member: &Arc<Member>) {
    let halt = &member.host.halt;
    halt.spawn("deadlines", enforce_deadlines(member.clone()));
    halt.spawn("disk", watch_disk(member.clone()));
    halt.spawn("checkpoints", LogKeeper::new(member.clone()).run());
    halt.spawn("sweeps", lead(member.clone()));
}

async fn enforce_deadlines(member: Arc<Member>) -> Result<(), Failure> {
    loop {
        sleep(TICK).await;
        member.outbox.expire(Instant::now());
        member.hints.lines.end_overdue_turns(std::time::Instant::now());
    }
}

async fn watch_disk(member: Arc<Member>) -> Result<(), Failure> {
    let host = &member.host;
    loop {
        let directory = host.directory.clone();
        let space = blocking(move || directory.disk_space()).await?;
        // On a small disk, a flush and a compaction may each need as much room as all that is stored.
        let reserve = host.config.disk_reserve_bytes.unwrap_or((space.total_bytes / 3 * 2).min(DISK_RESERVE_BYTES_MAX));
        // Posting resumes a little above the mark, so that it does not flap.
        let was_low = host.disk_low.load(Relaxed);
        let is_low = space.free_bytes < reserve.saturating_add(if was_low { reserve / 16 } else { 0 });
        host.disk_low.store(is_low, Relaxed);
        match (was_low, is_low) {
            (false, true) => tracing::warn!(space.free_bytes, reserve, "the disk is nearly full, so posts are refused"),
            (true, false) => tracing::info!(space.free_bytes, "the disk has room again"),
            _ => {}
        }
        let is_close = space.free_bytes < reserve.saturating_add(DISK_RESERVE_BYTES_MAX);
        sleep(if is_close { TICK / 4 } else { 5 * TICK }).await;
    }
}

/// The leader's share: the commands that no client sends.
async fn lead(member: Arc<Member>) -> Result<(), Failure> {
    loop {
        let next_sweep_in = if member.leads() { lead_once(&member).await.unwrap_or(None) } else { None };
        sleep(next_sweep_in.unwrap_or(SWEEP_PAUSE_MAX).clamp(SWEEP_PAUSE_MIN, SWEEP_PAUSE_MAX)).await;
    }
}

/// Says how soon the next sweep is due. A waiting claim gets an expired or delayed message only after one.
async fn lead_once(member: &Member) -> Result<Option<Duration>, Unavailable> {
    let submit =
        |action| member.outbox.submit(Command { action: Some(action), ..Command::default() }, member.host.deadline());
    if let Ok(_one_at_a_time) = member.changing.try_lock() {
        tokio::time::timeout_at(member.host.deadline(), member.finish_half_done_change()).await.ok();
    }
    let (version, sweep_ms) =
        member.applier.run(|replica| Ok((replica.machine.version(), replica.machine.next_sweep_ms()))).await?;
    let (progress, sightings) = (member.consensus.progress(), member.survey.sightings());
    let peers = progress.membership.members.keys().filter(|id| **id != member.host.config.node_id);
    let theirs = peers.map(|id| sightings.get(id).and_then(Sighting::current).map(|report| report.command_version));
    // A firewall can leave a leader able to call the others, and so to stay leader, while none can call it.
    let (me, voters) = (member.host.config.node_id, progress.membership.voters());
    let cannot_call = |id: &&u64| {
        sightings.get(id).and_then(Sighting::current).is_some_and(|report| report.unreachable.contains(&me))
    };
    if voters.len() - voters.iter().filter(cannot_call).count() <= voters.len() / 2 {
        tracing::warn!("most nodes cannot call this one, so it gives up leadership");
        member.hand_over().await;
    }
    if let Some(version) = version_to_switch_on(version, VERSION, theirs) {
        tracing::info!(version, "every node knows a new version of the commands, so it is switched on");
        submit(Action::RaiseVersion(RaiseVersion { version })).await?;
    }
    let Some(due_ms) = sweep_ms else { return Ok(None) };
    let due_in_ms = due_ms.saturating_sub(member.stamp()?.now_ms);
    while due_in_ms == 0 && submit(Action::Sweep(Sweep {})).await? == Outcome::Unfinished && member.leads() {}
    Ok(Some(Duration::from_millis(due_in_ms + 1)))
}

/// The newest version that all members know, if that is above the current one. `None` among `theirs`
/// is a member that has not answered.
fn version_to_switch_on(current: u32, own: u32, theirs: impl Iterator<Item = Option<u32>>) -> Option<u32> {
    theirs.chain([Some(own)]).min().flatten().filter(|&common| common > current)
}

#[cfg(test)]
mod tests {
    use super::version_to_switch_on;

    #[test]
    fn new_commands_wait_for_the_last_node() {
        let decide = |theirs: [Option<u32>; 2]| version_to_switch_on(1, 2, theirs.into_iter());
        assert_eq!(decide([Some(2), Some(1)]), None);
        assert_eq!(decide([Some(2), None]), None);
        assert_eq!(decide([Some(2), Some(3)]), Some(2));
    }
}
