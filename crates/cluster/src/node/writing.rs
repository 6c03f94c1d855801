//! Commands.

use std::sync::atomic::Ordering::Relaxed;

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Claim, Command, Idempotency, QueueName};
use quorate_state_machine::{Outcome, QueueShape, Refusal};
use tokio::time::{Instant, timeout_at};

use super::Node;
use crate::member::Member;
use crate::outbox::{stores_data, works_in_steps};
use crate::proto::Join;
use crate::{NodeId, Unavailable};

const NO_MESSAGES: Outcome = Outcome::Claimed(None);

impl Node {
    /// Applies a command on a majority of the nodes, durably. Never gives [`Outcome::Unfinished`].
    pub async fn execute(&self, queue: QueueName, action: Action) -> Result<Outcome, Unavailable> {
        let deadline = self.host.deadline();
        let member = self.member(deadline).await?;
        let if_empty = match &action {
            Action::Claim(claim) if !claim.take_over => Some(NO_MESSAGES),
            Action::Pop(_) => Some(Outcome::Popped(Vec::new())),
            _ => None,
        };
        if let Some(if_empty) = if_empty
            && !member.hints.expects_free_messages(&queue)
            && !Box::pin(self.has_something_to_take(&queue, deadline)).await?
        {
            return Ok(if_empty);
        }
        self.submit(member, queue, action, deadline).await
    }

    /// Claims as soon as it is this caller's turn for a message, and for the last time when
    /// `patience` resolves.
    pub async fn claim_waiting(
        &self,
        queue: QueueName,
        claim: Claim,
        patience: impl Future<Output = ()>,
    ) -> Result<Outcome, Unavailable> {
        let (since_ms, mut patience) = (self.wall_time_ms(), std::pin::pin!(patience));
        // Boxed, so that an idle waiter holds no memory for them.
        let try_now = || Box::pin(self.execute(queue.clone(), Action::Claim(claim.clone())));
        let outcome = try_now().await?;
        if outcome != NO_MESSAGES {
            return Ok(outcome);
        }
        let member = self.member(self.host.deadline()).await?;
        let join = Join {
            queue: Some(queue.clone()),
            since_ms,
            limit: claim.limit,
        };
        let ticket = member
            .hints
            .room
            .join(join, self.idempotency.as_ref().map(Idempotency::key));
        // The first request with this key may have got its answer just before the ticket was there
        // to hear of it.
        if let Some(idempotency) = self.idempotency
            && Box::pin(
                member
                    .applier
                    .run(move |replica| Ok(replica.machine.view(0).has_answer(&idempotency)?)),
            )
            .await?
        {
            member.hints.room.answer_kept(idempotency.key());
        }
        while let futures::future::Either::Left(_) =
            futures::future::select(std::pin::pin!(ticket.turn()), &mut patience).await
        {
            match Box::pin(self.submit(
                member,
                queue.clone(),
                Action::Claim(claim.clone()),
                self.host.deadline(),
            ))
            .await?
            {
                Outcome::Claimed(None) => ticket.wait_again(),
                outcome => return Ok(outcome),
            }
        }
        // Only a majority can say that the queue is empty, rather than this node cut off.
        try_now().await
    }

    async fn has_something_to_take(
        &self,
        queue: &QueueName,
        deadline: Instant,
    ) -> Result<bool, Unavailable> {
        let moment = self.catch_up(deadline).await?;
        if self
            .view_queue(moment, queue, |queue| Ok(queue.has_free_messages()))
            .await?
            == Some(true)
        {
            return Ok(true);
        }
        // The first request with this key may be what emptied the queue.
        match self.idempotency {
            Some(idempotency) => {
                self.view(moment, move |view| view.has_answer(&idempotency))
                    .await
            }
            None => Ok(false),
        }
    }

    async fn submit(
        &self,
        member: &Member,
        queue: QueueName,
        action: Action,
        deadline: Instant,
    ) -> Result<Outcome, Unavailable> {
        let Self {
            token_id,
            quota,
            idempotency,
            ..
        } = *self;
        let low_disk = self.low_disk(member);
        // Boxed, so that each step that it passes through does not hold a copy.
        let command = Box::new(Command {
            queue: Some(queue),
            action: Some(action),
            token_id: token_id.unwrap_or(0),
            quota,
            idempotency,
            // Only the state can tell whether a change of metadata, say, makes it larger. Version 1
            // does not ask.
            must_not_grow: low_disk.is_some() && member.outbox.version() >= 2,
        });
        // These are sure to, and would fill the log on their way to being refused.
        if let Some(node_id) = low_disk.filter(|_| stores_data(&command)) {
            return Err(Unavailable::DiskLow(node_id));
        }
        if command.version_needed() > member.outbox.version() {
            // The version may have come on without this node having applied that yet.
            let moment = Box::pin(self.catch_up(deadline)).await?;
            Box::pin(self.view(moment, |_| Ok(()))).await?;
        }

        match (finish(member, command, deadline).await, low_disk) {
            (Ok(Outcome::Refused(Refusal::TokenRevoked)), _) => Err(Unavailable::TokenRevoked),
            (Ok(Outcome::Refused(Refusal::DiskLow)), Some(node_id)) => {
                Err(Unavailable::DiskLow(node_id))
            }
            (Err(Unavailable::NeedsUpgrade { version, .. }), _) => Err(Unavailable::NeedsUpgrade {
                version,
                nodes: member.status().nodes_below(version),
            }),
            (result, _) => result,
        }
    }

    fn low_disk(&self, member: &Member) -> Option<NodeId> {
        self.host
            .disk_low
            .load(Relaxed)
            .then_some(self.host.config.node_id)
            .or_else(|| member.survey.low_disk_peer())
    }
}

/// Sends a command again for as long as it has overdue work to get through.
async fn finish(
    member: &Member,
    command: Box<Command>,
    deadline: Instant,
) -> Result<Outcome, Unavailable> {
    let shape = shape_for(member, &command, deadline).await?;
    if !works_in_steps(&command) {
        return member.outbox.submit_to(shape, command, deadline).await;
    }
    loop {
        match member
            .outbox
            .submit_to(shape, command.clone(), deadline)
            .await?
        {
            Outcome::Unfinished if has_time_for_a_step(member, deadline) => {}
            Outcome::Unfinished => return Err(Unavailable::QueueBusy),
            outcome => return Ok(outcome),
        }
    }
}

/// Stopping early gives a certain answer, where a last try that ran out of time would not.
pub(super) fn has_time_for_a_step(member: &Member, deadline: Instant) -> bool {
    Instant::now() + member.host.config.request_timeout / 4 < deadline
}

/// Only a post can cost a hundred times more than it seems to, so only that is worth a trip to the
/// state thread.
async fn shape_for(
    member: &Member,
    command: &Command,
    deadline: Instant,
) -> Result<QueueShape, Unavailable> {
    let Some(queue) = &command.queue else {
        return Ok(QueueShape::default());
    };
    let known = member.hints.shape(queue);
    if known.is_some() || !matches!(command.action, Some(Action::Post(_))) {
        return Ok(known.unwrap_or_default());
    }
    let queue = queue.clone();
    let hints = member.hints.clone();
    let look_up = member.applier.run(move |replica| {
        let shape = replica.machine.view(0).shape(&queue)?;
        hints.note_shape(&queue, shape);
        Ok(shape)
    });
    Box::pin(timeout_at(deadline, look_up))
        .await
        .map_err(|_| Unavailable::Overloaded)?
}
