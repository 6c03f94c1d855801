//! Reads.
//!
//! A small read goes straight to the state thread. One whose result or work can be large is
//! *charged*: it waits for room in the reply budget and for its project's turn, and its result
//! counts from the moment that it exists.

use std::sync::Arc;

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Command, QueueName, Settle, TokenRecord};
use quorate_state_machine::{Fault, Listing, Message, Outcome, QueueView, Unsettled, View};
use tokio::time::{Instant, timeout_at};

use super::writing::has_time_for_a_step;
use super::{Moment, Node};
use crate::member::Member;
use crate::{Charged, Unavailable, Weigh};

/// Which step of a listing a charged read is.
#[derive(Clone, Copy, PartialEq)]
enum Step {
    /// The caller holds nothing yet, and waits for room.
    First,
    /// The caller holds a part of its page, so to wait for room could be to wait for itself. It
    /// ends the page instead.
    Further,
}

impl Node {
    /// A small read of what no expiry affects.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&View<'_>) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Unavailable> {
        self.view(self.catch_up(self.host.deadline()).await?, read)
            .await
    }

    /// A small read of one queue. `None` if there is no such queue.
    pub async fn read_queue<T: Send + 'static>(
        &self,
        queue: &QueueName,
        read: impl Fn(&QueueView<'_>) -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<Option<T>, Unavailable> {
        self.view_queue(self.catch_up(self.host.deadline()).await?, queue, read)
            .await
    }

    /// A charged read of what no expiry affects.
    pub async fn read_charged<T: Weigh + Send + 'static>(
        &self,
        project: &str,
        read: impl Fn(&View<'_>) -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<Charged<T>, Unavailable> {
        self.view_charged(
            self.catch_up(self.host.deadline()).await?,
            project,
            Step::First,
            read,
            T::weight,
        )
        .await
    }

    /// The same for a caller that holds an earlier result. It does not wait for room, so the caller
    /// must stop when the budget is spent for the project.
    pub async fn read_more_charged<T: Weigh + Send + 'static>(
        &self,
        project: &str,
        read: impl Fn(&View<'_>) -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<Charged<T>, Unavailable> {
        self.view_charged(
            self.catch_up(self.host.deadline()).await?,
            project,
            Step::Further,
            read,
            T::weight,
        )
        .await
    }

    /// A charged read of one queue. `None` if there is no such queue.
    pub async fn read_queue_charged<T: Weigh + Send + 'static>(
        &self,
        queue: &QueueName,
        read: impl Fn(&QueueView<'_>) -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<Charged<Option<T>>, Unavailable> {
        self.view_queue_charged(
            self.catch_up(self.host.deadline()).await?,
            queue,
            Step::First,
            read,
        )
        .await
    }

    /// [`list_messages_charged`](Self::list_messages_charged), for a caller that does not keep the
    /// page.
    pub async fn list_messages(
        &self,
        queue: &QueueName,
        listing: Listing,
    ) -> Result<Vec<Message>, Unavailable> {
        Ok(self.list_messages_charged(queue, listing).await?.value)
    }

    /// A page of messages. One that has to pass over many hidden messages is read in several steps,
    /// so that it does not hold up the writes.
    pub async fn list_messages_charged(
        &self,
        queue: &QueueName,
        mut listing: Listing,
    ) -> Result<Charged<Vec<Message>>, Unavailable> {
        let moment = self.catch_up(self.host.deadline()).await?;
        let replies = self.reply_budget();
        let mut found = replies.hold(&queue.project, Vec::new());
        loop {
            let step = if found.value.is_empty() {
                Step::First
            } else {
                Step::Further
            };
            let read = self
                .view_queue_charged(moment, queue, step, move |queue| queue.list(&listing))
                .await?;
            let page = read.value.unwrap_or_default();
            listing.limit -= page.messages.len();
            found.value.extend(page.messages);
            found.reservation.resize(found.value.weight());
            drop(read.reservation);

            let is_late = !has_time_for_a_step(moment.member, moment.deadline);
            let is_full = !found.value.is_empty() && replies.is_spent_for(&queue.project);
            match page.resume_after {
                Some(after) if !is_late && !is_full => listing.after = after,
                // An empty page would say that there are no more.
                Some(_) if found.value.is_empty() => return Err(Unavailable::QueueBusy),
                _ => return Ok(found),
            }
        }
    }

    /// A built-in token that has not expired. `None` is certain; a record may just have been
    /// revoked.
    pub async fn find_token(&self, id: u64) -> Result<Option<Arc<TokenRecord>>, Unavailable> {
        let deadline = self.host.deadline();
        let member = self.member(deadline).await?;
        let mut token = member.hints.tokens.read().get(&id).cloned();
        if token.is_none() {
            token = load_token(member, id, deadline).await?;
        }
        if token.is_none() {
            self.catch_up(deadline).await?;
            token = load_token(member, id, deadline).await?;
        }
        let has_passed = |expires_ms| {
            member
                .stamp()
                .map_or_else(|_| self.wall_time_ms(), |stamp| stamp.now_ms)
                >= expires_ms
        };
        Ok(token.filter(|token| !token.expires_ms.is_some_and(has_passed)))
    }

    pub(super) async fn view<T: Send + 'static>(
        &self,
        moment: Moment<'_>,
        read: impl FnOnce(&View<'_>) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Unavailable> {
        let token_id = self.token_id;
        let Moment {
            now_ms, is_logged, ..
        } = moment;
        let job = moment.member.applier.run(move |replica| {
            // Never behind the log, though a new leader's clock may be, or an expiry that was shown
            // could be undone.
            let logged_ms = replica.machine.time().now_ms;
            let now_ms = if is_logged {
                logged_ms
            } else {
                now_ms.max(logged_ms)
            };
            if token_id.is_some_and(|id| !replica.machine.token_is_live(id, now_ms)) {
                return Ok(Err(Unavailable::TokenRevoked));
            }
            Ok(Ok(read(&replica.machine.view(now_ms))?))
        });
        timeout_at(moment.deadline, job)
            .await
            .map_err(|_| Unavailable::Overloaded)??
    }

    pub(super) async fn view_queue<'a, T: Send + 'static>(
        &self,
        moment: Moment<'a>,
        queue: &QueueName,
        read: impl Fn(&QueueView<'_>) -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<Option<T>, Unavailable> {
        let attempt = |moment: Moment<'a>| {
            let name = queue.clone();
            let read = read.clone();
            let is_logged = moment.is_logged;
            self.view(moment, move |view| in_queue(view, &name, is_logged, read))
        };
        self.when_settled(moment, queue, attempt).await
    }

    async fn view_charged<T: Send + 'static>(
        &self,
        moment: Moment<'_>,
        project: &str,
        step: Step,
        read: impl Fn(&View<'_>) -> Result<T, Fault> + Clone + Send + 'static,
        weigh: fn(&T) -> usize,
    ) -> Result<Charged<T>, Unavailable> {
        loop {
            let replies = self.reply_budget().clone();
            let turn = match step {
                Step::First => timeout_at(moment.deadline, replies.turn_to_read(project)).await,
                Step::Further => {
                    timeout_at(moment.deadline, replies.turn_to_read_more(project)).await
                }
            };
            let _turn = turn.map_err(|_| Unavailable::Overloaded)?;

            let project = project.to_owned();
            let read = read.clone();
            let within_budget = move |view: &View<'_>| {
                // The read before this one may have taken the room.
                if step == Step::First && replies.is_spent_for(&project) {
                    return Ok(None);
                }
                let value = read(view)?;
                Ok(Some(Charged {
                    reservation: replies.reserve(&project, weigh(&value)),
                    value,
                }))
            };
            if let Some(charged) = self.view(moment, within_budget).await? {
                return Ok(charged);
            }
        }
    }

    async fn view_queue_charged<'a, T: Weigh + Send + 'static>(
        &self,
        moment: Moment<'a>,
        queue: &QueueName,
        step: Step,
        read: impl Fn(&QueueView<'_>) -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<Charged<Option<T>>, Unavailable> {
        let attempt = |moment: Moment<'a>| {
            let name = queue.clone();
            let read = read.clone();
            let is_logged = moment.is_logged;
            let in_queue = move |view: &View<'_>| in_queue(view, &name, is_logged, &read);
            async move {
                let weigh =
                    |found: &Result<Option<T>, Unsettled>| found.as_ref().map_or(0, Weigh::weight);
                let Charged { value, reservation } = self
                    .view_charged(moment, &queue.project, step, in_queue, weigh)
                    .await?;
                Ok(value.map(|value| Charged { value, reservation }))
            }
        };
        self.when_settled(moment, queue, attempt).await
    }

    /// Repeats a read of a queue until the log has reached its time, so that no expiry that it
    /// shows can be undone.
    async fn when_settled<'a, T, F: Future<Output = Result<Result<T, Unsettled>, Unavailable>>>(
        &self,
        mut moment: Moment<'a>,
        queue: &QueueName,
        attempt: impl Fn(Moment<'a>) -> F,
    ) -> Result<T, Unavailable> {
        loop {
            if let Ok(result) = attempt(moment).await? {
                return Ok(result);
            }
            let settle = Command {
                queue: Some(queue.clone()),
                action: Some(Action::Settle(Settle {})),
                ..Command::default()
            };
            match moment.member.outbox.submit(settle, moment.deadline).await {
                Ok(Outcome::Unfinished)
                    if moment.is_logged && !has_time_for_a_step(moment.member, moment.deadline) =>
                {
                    return Err(Unavailable::QueueBusy);
                }
                Ok(_) => moment.is_logged = true,
                // Whether or not a settle happened, the caller's request changed nothing.
                Err(Unavailable::OutcomeUnknown) => return Err(Unavailable::NoLeader),
                Err(other) => return Err(other),
            }
        }
    }
}

fn in_queue<T>(
    view: &View<'_>,
    name: &QueueName,
    is_logged: bool,
    read: impl FnOnce(&QueueView<'_>) -> Result<T, Fault>,
) -> Result<Result<Option<T>, Unsettled>, Fault> {
    if is_logged {
        view.in_overdue_queue(name, read)
    } else {
        view.in_queue(name, read)
    }
}

async fn load_token(
    member: &Member,
    id: u64,
    deadline: Instant,
) -> Result<Option<Arc<TokenRecord>>, Unavailable> {
    let hints = member.hints.clone();
    let job = member.applier.run(move |replica| {
        let token = replica.machine.view(0).token(id)?.map(Arc::new);
        hints
            .tokens
            .write()
            .extend(token.clone().map(|token| (id, token)));
        Ok(token)
    });
    timeout_at(deadline, job)
        .await
        .map_err(|_| Unavailable::Overloaded)?
}
