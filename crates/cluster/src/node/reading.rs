//! Reads.

use std::sync::Arc;

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Command, QueueName, Settle, TokenRecord};
use quorate_state_machine::{Fault, Listing, Message, QueueView, Unsettled, View};
use tokio::time::{Instant, timeout_at};

use super::writing::finish;
use super::{Moment, Node};
use crate::Unavailable;
use crate::member::Member;

impl Node {
    /// Reads what no expiry affects.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&View<'_>) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Unavailable> {
        self.view(self.catch_up(self.host.deadline()).await?, read).await
    }

    /// Reads one queue. `None` if there is no such queue.
    pub async fn read_queue<T: Send + 'static>(
        &self,
        queue: &QueueName,
        read: impl Fn(&QueueView<'_>) -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<Option<T>, Unavailable> {
        self.view_queue(self.catch_up(self.host.deadline()).await?, queue, read).await
    }

    /// A page of messages. One that has to pass over many hidden messages is read in several steps, so
    /// that it does not hold up the writes.
    pub async fn list_messages(&self, queue: &QueueName, mut listing: Listing) -> Result<Vec<Message>, Unavailable> {
        let moment = self.catch_up(self.host.deadline()).await?;
        let mut messages = Vec::new();
        loop {
            let page = self.view_queue(moment, queue, move |queue| queue.list(&listing)).await?.unwrap_or_default();
            listing.limit -= page.messages.len();
            messages.extend(page.messages);
            let is_late = Instant::now() + self.host.config.request_timeout / 4 > moment.deadline;
            match page.resume_after {
                Some(after) if !is_late => listing.after = after,
                // An empty page would say that there are no more.
                Some(_) if messages.is_empty() => return Err(Unavailable::QueueBusy),
                _ => return Ok(messages),
            }
        }
    }

    /// A built-in token that has not expired. `None` is certain; a record may just have been revoked.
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
        let has_passed =
            |expires_ms| member.stamp().map_or_else(|_| self.wall_time_ms(), |stamp| stamp.now_ms) >= expires_ms;
        Ok(token.filter(|token| !token.expires_ms.is_some_and(has_passed)))
    }

    pub(super) async fn view<T: Send + 'static>(
        &self,
        moment: Moment<'_>,
        read: impl FnOnce(&View<'_>) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Unavailable> {
        let (token_id, now_ms) = (self.token_id, moment.now_ms);
        let job = moment.member.applier.run(move |replica| {
            if token_id.is_some_and(|id| !replica.machine.token_is_live(id, now_ms)) {
                return Ok(Err(Unavailable::TokenRevoked));
            }
            Ok(Ok(read(&replica.machine.view(now_ms))?))
        });
        timeout_at(moment.deadline, job).await.map_err(|_| Unavailable::Overloaded)??
    }

    pub(super) async fn view_queue<T: Send + 'static>(
        &self,
        moment: Moment<'_>,
        queue: &QueueName,
        read: impl Fn(&QueueView<'_>) -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<Option<T>, Unavailable> {
        loop {
            let (name, read, replies) = (queue.clone(), read.clone(), self.reply_budget().clone());
            let within_budget =
                move |view: &View<'_>| (!replies.is_spent()).then(|| view.in_queue(&name, read)).transpose();
            match self.view(moment, within_budget).await?.ok_or(Unavailable::Overloaded)? {
                Ok(result) => return Ok(result),
                Err(Unsettled) => {
                    let settle = Command {
                        queue: Some(queue.clone()),
                        action: Some(Action::Settle(Settle {})),
                        ..Command::default()
                    };
                    // Whether or not a settle happened, the caller's request changed nothing.
                    finish(moment.member, settle, moment.deadline).await.map_err(|error| match error {
                        Unavailable::OutcomeUnknown => Unavailable::NoLeader,
                        other => other,
                    })?;
                }
            }
        }
    }
}

async fn load_token(member: &Member, id: u64, deadline: Instant) -> Result<Option<Arc<TokenRecord>>, Unavailable> {
    let hints = member.hints.clone();
    let job = member.applier.run(move |replica| {
        let token = replica.machine.view(0).token(id)?.map(Arc::new);
        hints.tokens.write().extend(token.clone().map(|token| (id, token)));
        Ok(token)
    });
    timeout_at(deadline, job).await.map_err(|_| Unavailable::Overloaded)?
}
