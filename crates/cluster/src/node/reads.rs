//! The reads that a [`Node`] offers.
//!
//! A small read goes straight to the state thread. One whose result or work can be large is
//! *charged*: it waits until its project has reply budget, and its result counts against that.

use std::sync::Arc;

use quorate_state_machine::proto::{QueueName, TokenRecord};
use quorate_state_machine::{Browse, BrowsePage, Fault, Listing, Message, QueueView, View};

use super::handle::Node;
use crate::error::Unavailable;
use crate::read::Step;
use crate::reply_budget::{Charged, Weigh};

impl Node {
    /// A small read of what no expiry affects.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&View<'_>) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Unavailable> {
        let state = self.catch_up(self.deadline()).await?;
        state.view(read).await
    }

    /// A small read of one queue. `None` if there is no such queue.
    pub async fn read_queue<T: Send + 'static>(
        &self,
        queue: &QueueName,
        read: impl Fn(&QueueView<'_>) -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<Option<T>, Unavailable> {
        let state = self.catch_up(self.deadline()).await?;
        state.view_queue(queue, read).await
    }

    /// A charged read of what no expiry affects.
    pub async fn read_charged<T: Weigh + Send + 'static>(
        &self,
        project: &str,
        read: impl Fn(&View<'_>) -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<Charged<T>, Unavailable> {
        let state = self.catch_up(self.deadline()).await?;
        state
            .view_charged(project, Step::First, read, T::weight)
            .await
    }

    /// The same for a caller that holds an earlier result. It does not wait for budget, so the
    /// caller must stop when the budget is spent for the project.
    pub async fn read_more_charged<T: Weigh + Send + 'static>(
        &self,
        project: &str,
        read: impl Fn(&View<'_>) -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<Charged<T>, Unavailable> {
        let state = self.catch_up(self.deadline()).await?;
        state
            .view_charged(project, Step::Further, read, T::weight)
            .await
    }

    /// A charged read of one queue. `None` if there is no such queue.
    pub async fn read_queue_charged<T: Weigh + Send + 'static>(
        &self,
        queue: &QueueName,
        read: impl Fn(&QueueView<'_>) -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<Charged<Option<T>>, Unavailable> {
        let state = self.catch_up(self.deadline()).await?;
        state.view_queue_charged(queue, Step::First, read).await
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
        listing: Listing,
    ) -> Result<Charged<Vec<Message>>, Unavailable> {
        let state = self.catch_up(self.deadline()).await?;
        state.list_messages(queue, listing).await
    }

    /// A page of the messages in one state. `None` if there is no such queue.
    pub async fn browse(
        &self,
        queue: &QueueName,
        browse: Browse,
    ) -> Result<Option<Charged<BrowsePage>>, Unavailable> {
        let state = self.catch_up(self.deadline()).await?;
        state.browse(queue, browse).await
    }

    /// A built-in token that has not expired. `None` is certain; a record may just have been
    /// revoked.
    pub async fn find_token(&self, id: u64) -> Result<Option<Arc<TokenRecord>>, Unavailable> {
        let deadline = self.deadline();
        let parts = self.parts(deadline).await?;

        let mut token = parts.applier.cache().token(id);
        if token.is_none() {
            token = parts.reader.load_token(id, deadline).await?;
        }
        // It may be so new that this node has yet to apply it.
        if token.is_none() {
            self.catch_up(deadline).await?;
            token = parts.reader.load_token(id, deadline).await?;
        }

        let now_ms = || match parts.clock.stamp() {
            Ok(stamp) => stamp.now_ms,
            Err(_) => self.wall_time_ms(),
        };
        Ok(token.filter(|token| token.expires_ms.is_none_or(|at_ms| now_ms() < at_ms)))
    }
}
