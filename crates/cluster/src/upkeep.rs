//! A member's background work: deadlines, and the leader's duties. Each has a task, so that none
//! holds up another.

use std::sync::Arc;
use std::time::Duration;

use quorate_state_machine::Outcome;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Command, Sweep};
use tokio::time::{Instant, sleep, timeout_at};

use crate::log_keeper::LogKeeper;
use crate::member::Member;
use crate::survey::Sighting;
use crate::{Failure, Unavailable, health, version};

pub(crate) const TICK: Duration = Duration::from_millis(200);
const SWEEP_PAUSE_MIN: Duration = Duration::from_millis(50);
/// No timer is set for less than a second ahead, so none can be missed in this time.
const SWEEP_PAUSE_MAX: Duration = Duration::from_millis(900);
const MEMBERSHIP_INTERVAL: Duration = Duration::from_millis(500);
const HAND_OVER_RETRY_PAUSE: Duration = Duration::from_secs(1);

pub(crate) fn start(member: &Arc<Member>) {
    let halt = &member.host.halt;
    halt.spawn("deadlines", enforce_deadlines(member.clone()));
    halt.spawn("disk space", health::watch_space(member.clone()));
    halt.spawn("state health", health::watch_state(member.clone()));
    halt.spawn("checkpoints", LogKeeper::new(member.clone()).run());
    halt.spawn("sweeps", keep_sweeping(member.clone()));
    halt.spawn("membership", tend_membership(member.clone()));
    halt.spawn("fitness", mind_fitness(member.clone()));
    halt.spawn("version", version::switch_on_newest(member.clone()));
}

async fn enforce_deadlines(member: Arc<Member>) -> Result<(), Failure> {
    loop {
        sleep(TICK).await;
        member.outbox.expire(Instant::now());
        member
            .hints
            .lines
            .end_overdue_turns(std::time::Instant::now());
    }
}

async fn keep_sweeping(member: Arc<Member>) -> Result<(), Failure> {
    loop {
        let next_sweep_in = if member.leads() {
            sweep(&member).await.unwrap_or(None)
        } else {
            None
        };
        sleep(
            next_sweep_in
                .unwrap_or(SWEEP_PAUSE_MAX)
                .clamp(SWEEP_PAUSE_MIN, SWEEP_PAUSE_MAX),
        )
        .await;
    }
}

/// Says how soon the next sweep is due. A waiting claim gets an expired or delayed message only
/// after one.
async fn sweep(member: &Member) -> Result<Option<Duration>, Unavailable> {
    let submit = |action| {
        member.outbox.submit(
            Command {
                action: Some(action),
                ..Command::default()
            },
            member.host.deadline(),
        )
    };
    let sweep_ms = member
        .applier
        .run(|replica| Ok(replica.machine.next_sweep_ms()))
        .await?;
    let Some(due_ms) = sweep_ms else {
        return Ok(None);
    };
    let due_in_ms = due_ms.saturating_sub(member.stamp()?.now_ms);
    while due_in_ms == 0
        && submit(Action::Sweep(Sweep {})).await? == Outcome::Unfinished
        && member.leads()
    {}
    Ok(Some(Duration::from_millis(due_in_ms + 1)))
}

/// The changes of membership that no operator asks for. One that fails is tried again.
async fn tend_membership(member: Arc<Member>) -> Result<(), Failure> {
    loop {
        sleep(MEMBERSHIP_INTERVAL).await;
        if !member.leads() {
            continue;
        }

        if let Ok(_one_at_a_time) = member.changing.try_lock() {
            timeout_at(member.host.deadline(), member.finish_half_done_change())
                .await
                .ok();
        }
        timeout_at(member.host.deadline(), member.update_an_address())
            .await
            .ok();
    }
}

/// Acts on a sick disk, and hands over leadership when another node would do better. Nothing here
/// waits for the disk.
async fn mind_fitness(member: Arc<Member>) -> Result<(), Failure> {
    let mut was_hung = false;
    loop {
        sleep(TICK).await;
        let health = member.host.health.report();
        let problem = health.disk_problem.unwrap_or_default();
        match (
            std::mem::replace(&mut was_hung, health.disk_hung),
            health.disk_hung,
        ) {
            (false, true) => tracing::error!("the disk is {problem}"),
            (true, false) => tracing::info!("the disk answers again"),
            _ => {}
        }

        // A leader writes its own log even while it would take none from another.
        let follows_log =
            member.host.health.takes_append(0) || (member.leads() && !health.disk_hung);
        member
            .follows_log
            .send_if_modified(|before| std::mem::replace(before, follows_log) != follows_log);

        if !member.leads() || member.successor(&member.consensus.progress()).is_some() {
            continue;
        }
        if is_out_of_reach(&member) {
            tracing::warn!("most nodes cannot call this one, so it gives up leadership");
            member.hand_over().await;
            sleep(HAND_OVER_RETRY_PAUSE).await;
        } else if health.avoids_leading {
            member.hand_over_to_fitter(&problem).await;
            sleep(HAND_OVER_RETRY_PAUSE).await;
        }
    }
}

/// A firewall can leave a leader able to call the others, and so to stay leader, while none can
/// call it.
fn is_out_of_reach(member: &Member) -> bool {
    let me = member.host.config.node_id;
    let sightings = member.survey.sightings();
    let cannot_call = |id| {
        sightings
            .get(&id)
            .and_then(Sighting::current)
            .is_some_and(|report| report.unreachable.contains(&me))
    };
    !member
        .consensus
        .progress()
        .membership
        .is_majority(|id| !cannot_call(id))
}
