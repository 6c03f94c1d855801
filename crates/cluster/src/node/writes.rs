//! The commands that a [`Node`] takes, and the claims and receives that wait for a message.

use std::pin::pin;
use std::time::Duration;

use futures::future::{Either, select};
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Claim, Command, Idempotency, QueueName, Receive};
use quorate_state_machine::{Outcome, QueueView, Refusal};
use tokio::time::{Instant, sleep};

use super::handle::Node;
use super::parts::Parts;
use crate::error::Unavailable;
use crate::proto::{Join, NodeId};
use crate::write::stores_data;

const VERSION_WAIT_MAX: Duration = Duration::from_secs(5);
const VERSION_POLL_INTERVAL: Duration = Duration::from_millis(20);

impl Node {
    /// Applies a command on a majority of the nodes, durably. Never gives [`Outcome::Unfinished`].
    pub async fn execute(&self, queue: QueueName, action: Action) -> Result<Outcome, Unavailable> {
        let deadline = self.deadline();
        let parts = self.parts(deadline).await?;

        // A read can show that there is nothing to take, so polling an empty queue writes nothing.
        if takes_messages(&action)
            && !parts.applier.cache().expects_ready_messages(&queue)
            && let Some(outcome) =
                Box::pin(self.outcome_if_empty(&queue, &action, deadline)).await?
        {
            return Ok(outcome);
        }

        self.submit(parts, queue, action, deadline).await
    }

    /// Whether a version of the rules is on. If it is about to be, as in a new cluster, this waits.
    pub async fn has_version(&self, version: u32) -> Result<bool, Unavailable> {
        let deadline = self.deadline();
        let parts = self.parts(deadline).await?;
        if parts.outbox.version() < version {
            self.catch_up(deadline).await?.confirm().await?;
            if self.expects_version(version) {
                wait_for_version(parts, version, deadline).await;
            }
        }
        Ok(parts.outbox.version() >= version)
    }

    /// Claims as soon as a message is ready for this caller, and for the last time when `give_up`
    /// resolves. Callers on all nodes are served in the order in which they began to wait.
    pub async fn claim_waiting(
        &self,
        queue: QueueName,
        claim: Claim,
        give_up: impl Future<Output = ()>,
    ) -> Result<Outcome, Unavailable> {
        let join = self.join_for(&queue, claim.limit);
        let action = || Action::Claim(claim.clone());
        let outcome = Box::pin(self.execute(queue.clone(), action())).await?;
        if !outcome.found_nothing() {
            return Ok(outcome);
        }
        self.take_when_ready(&queue, join, action, give_up).await
    }

    /// The same for a receive that has just found nothing.
    pub async fn receive_waiting(
        &self,
        queue: QueueName,
        receive: Receive,
        give_up: impl Future<Output = ()>,
    ) -> Result<Outcome, Unavailable> {
        let join = self.join_for(&queue, receive.secrets.len() as u32);
        let action = || Action::Receive(receive.clone());
        self.take_when_ready(&queue, join, action, give_up).await
    }

    fn join_for(&self, queue: &QueueName, limit: u32) -> Join {
        Join {
            queue: Some(queue.clone()),
            since_ms: self.wall_time_ms(),
            limit,
        }
    }

    /// Each step is boxed, so that an idle waiter holds no memory for it.
    async fn take_when_ready(
        &self,
        queue: &QueueName,
        join: Join,
        action: impl Fn() -> Action,
        give_up: impl Future<Output = ()>,
    ) -> Result<Outcome, Unavailable> {
        let mut give_up = pin!(give_up);
        let parts = self.parts(self.deadline()).await?;
        let key = self.idempotency.as_ref().map(Idempotency::key);
        let waiter = parts.long_polls.waiters.join(join, key);
        if let Some(idempotency) = self.idempotency {
            Box::pin(wake_if_answered(parts, idempotency)).await?;
        }

        while let Either::Left(_) = select(pin!(waiter.woken()), &mut give_up).await {
            let try_again = Box::pin(self.submit(parts, queue.clone(), action(), self.deadline()));
            let outcome = try_again.await?;
            if !outcome.found_nothing() {
                return Ok(outcome);
            }
            waiter.wait_again();
        }

        // Only a majority can say that the queue is empty, rather than this node cut off.
        Box::pin(self.execute(queue.clone(), action())).await
    }

    /// What a command that takes messages would answer, if a read shows that it would get none.
    async fn outcome_if_empty(
        &self,
        queue: &QueueName,
        action: &Action,
        deadline: Instant,
    ) -> Result<Option<Outcome>, Unavailable> {
        let state = self.catch_up(deadline).await?;
        let read =
            |queue: &QueueView<'_>| Ok((queue.has_ready_messages(), queue.settings().wait_s));
        let wait_s = match state.view_queue(queue, read).await? {
            Some((true, _)) => return Ok(None),
            Some((false, wait_s)) => Some(wait_s),
            None => None,
        };

        // The first request with this key may be what emptied the queue.
        if let Some(idempotency) = self.idempotency
            && state
                .view(move |view| view.has_answer(&idempotency))
                .await?
        {
            return Ok(None);
        }

        Ok(Some(match (action, wait_s) {
            (Action::Receive(_), None) => Refusal::NoSuchQueue.into(),
            (Action::Receive(_), Some(wait_s)) => Outcome::Received {
                deliveries: Vec::new(),
                wait_s,
            },
            (Action::Pop(_), _) => Outcome::Popped(Vec::new()),
            _ => Outcome::Claimed(None),
        }))
    }

    /// Makes the caller's command, and writes it.
    async fn submit(
        &self,
        parts: &Parts,
        queue: QueueName,
        action: Action,
        deadline: Instant,
    ) -> Result<Outcome, Unavailable> {
        let low_disk = self.node_with_low_disk(parts);
        // Boxed, so that each step that it passes through does not hold a copy.
        let command = Box::new(Command {
            queue: Some(queue),
            action: Some(action),
            token_id: self.token_id.unwrap_or(0),
            quota: self.quota,
            idempotency: self.idempotency,
            // Only the state can tell whether a change of metadata, say, makes it larger. Version 1
            // does not ask.
            must_not_grow: low_disk.is_some() && parts.outbox.version() >= 2,
        });

        // These are sure to grow the state, and would fill the log on their way to being refused.
        if let Some(node_id) = low_disk.filter(|_| stores_data(&command)) {
            return Err(Unavailable::DiskLow(node_id));
        }
        if command.version_needed() > parts.outbox.version() {
            // The version may have come on without this node having applied that yet.
            let state = Box::pin(self.catch_up(deadline)).await?;
            Box::pin(state.confirm()).await?;
            Box::pin(wait_for_version(parts, command.version_needed(), deadline)).await;
        }

        match (parts.writer.write(command, deadline).await, low_disk) {
            (Ok(Outcome::Refused(Refusal::TokenRevoked)), _) => Err(Unavailable::TokenRevoked),
            (Ok(Outcome::Refused(Refusal::DiskLow)), Some(node_id)) => {
                Err(Unavailable::DiskLow(node_id))
            }
            (Err(Unavailable::NeedsUpgrade { version, .. }), _) => {
                let nodes = parts.status().nodes_below(version);
                Err(Unavailable::NeedsUpgrade { version, nodes })
            }
            (result, _) => result,
        }
    }

    /// The node whose disk is too full for the state to grow, if there is one.
    fn node_with_low_disk(&self, parts: &Parts) -> Option<NodeId> {
        if self.host().health.is_low() {
            return Some(self.host().config.node_id);
        }
        parts.prober.view.low_disk_peer()
    }
}

/// Whether a command would change nothing in a queue without ready messages.
fn takes_messages(action: &Action) -> bool {
    match action {
        Action::Claim(claim) => !claim.take_over,
        Action::Pop(_) | Action::Receive(_) => true,
        _ => false,
    }
}

/// A new cluster serves for a moment before its leader has switched on the newest version. Its
/// first clients must not be told to upgrade it.
async fn wait_for_version(parts: &Parts, version: u32, deadline: Instant) {
    let give_up_at = deadline.min(Instant::now() + VERSION_WAIT_MAX);
    while parts.outbox.version() < version
        && parts.status().nodes_below(version).is_empty()
        && Instant::now() < give_up_at
    {
        sleep(VERSION_POLL_INTERVAL).await;
    }
}

/// The first request with this key may have got its answer just before the waiter was there to hear
/// of it.
async fn wake_if_answered(parts: &Parts, idempotency: Idempotency) -> Result<(), Unavailable> {
    let has_answer = parts
        .applier
        .run(move |replica| Ok(replica.machine.view(0).has_answer(&idempotency)?));
    if has_answer.await? {
        parts.long_polls.waiters.wake_repeats(idempotency.key());
    }
    Ok(())
}
