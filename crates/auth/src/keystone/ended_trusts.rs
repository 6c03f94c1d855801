//! Deletes the trusts whose subscriptions have ended, while this node leads.
//!
//! The replicated state lists them, and a trust leaves that list only after its deletion. So
//! neither a new leader nor an outage of Keystone loses one.

use std::sync::Arc;
use std::time::Duration;

use quorate_cluster::{Node, Unavailable};
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{EndedTrust, ForgetTrusts, QueueName};
use tokio::time::{Instant, sleep};

use super::client::Keystone;
use crate::principal::AuthError;

const POLL_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_PAUSE_MAX: Duration = Duration::from_secs(600);
const TRUSTS_PER_STEP: usize = 64;
/// A trust whose maker has been disabled, or has lost a role, cannot be used even to delete it.
const GIVE_UP_AFTER_MS: u64 = 7 * 86_400_000;

/// Never returns.
pub async fn delete_ended_trusts(node: Node, keystone: Arc<Keystone>) {
    loop {
        node.while_leading(lead(&node, &keystone)).await;
    }
}

/// Follows the end of the list. After a failure it goes back to the start, at ever longer
/// intervals, so that trusts which cannot be deleted hold up no others.
async fn lead(node: &Node, keystone: &Keystone) {
    let mut next_serial = 0;
    let mut retry_at = None;
    let mut retry_pause = POLL_INTERVAL;
    loop {
        let Ok(step) = take_step(node, keystone, next_serial).await else {
            sleep(POLL_INTERVAL).await;
            continue;
        };
        if step.has_failure && retry_at.is_none() {
            retry_at = Some(Instant::now() + retry_pause);
            retry_pause = RETRY_PAUSE_MAX.min(2 * retry_pause);
        }
        if let Some(last_serial) = step.last_serial {
            next_serial = last_serial + 1;
            continue;
        }

        sleep(POLL_INTERVAL).await;
        match retry_at {
            None => retry_pause = POLL_INTERVAL,
            Some(time) if time <= Instant::now() => {
                retry_at = None;
                next_serial = 0;
            }
            Some(_) => {}
        }
    }
}

struct Step {
    /// `None` at the end of the list.
    last_serial: Option<u64>,
    has_failure: bool,
}

async fn take_step(node: &Node, keystone: &Keystone, from: u64) -> Result<Step, Unavailable> {
    let trusts = node
        .read(move |view| view.ended_trusts(from, TRUSTS_PER_STEP))
        .await?;

    let mut serials = Vec::new();
    for (serial, trust) in &trusts {
        if try_to_delete(keystone, trust, node.wall_time_ms()).await {
            serials.push(*serial);
        }
    }

    let step = Step {
        last_serial: trusts.last().map(|(serial, _)| *serial),
        has_failure: serials.len() < trusts.len(),
    };
    if !serials.is_empty() {
        let forget = Action::ForgetTrusts(ForgetTrusts { serials });
        node.execute(QueueName::default(), forget).await?;
    }
    Ok(step)
}

/// Says whether the trust may leave the list.
async fn try_to_delete(keystone: &Keystone, trust: &EndedTrust, now_ms: u64) -> bool {
    let trust_id = trust.trust_id.as_str();
    let cause = match keystone.delete_trust(trust_id).await {
        Ok(()) => {
            tracing::info!(trust_id, "deleted the trust of an ended subscription");
            return true;
        }
        Err(AuthError::CannotCheck(cause)) => cause,
        Err(other) => other.to_string(),
    };

    let gives_up = now_ms.saturating_sub(trust.ended_unix_ms) >= GIVE_UP_AFTER_MS;
    if gives_up {
        tracing::error!(trust_id, cause, "gave up on a trust; delete it in Keystone");
    } else {
        tracing::warn!(trust_id, cause, "cannot delete a trust yet");
    }
    gives_up
}
