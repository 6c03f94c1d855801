//! Starts threads and tasks, and stops the node when one of them fails.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use crate::error::Failure;

/// Raft may notice that a thread has gone before that thread has said why.
pub(crate) const CAUSE_WAIT: Duration = Duration::from_millis(500);

/// Runs disk work away from the async workers.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) if error.is_panic() => resume_unwind(error.into_panic()),
        // The runtime is shutting down, and this task with it.
        Err(_) => std::future::pending().await,
    }
}

/// Carries the first failure, from any thread, to whoever runs the node.
#[derive(Clone, Default)]
pub(crate) struct Halt(watch::Sender<Option<Arc<Failure>>>);

impl Halt {
    /// Records a failure, unless there has been one already.
    pub fn fail(&self, failure: impl Into<Failure>) {
        self.0.send_if_modified(|first| {
            let is_first = first.is_none();
            first.get_or_insert_with(|| Arc::new(failure.into()));
            is_first
        });
    }

    /// Waits for the first failure.
    pub async fn wait(&self) -> Arc<Failure> {
        let mut receiver = self.0.subscribe();
        let failure = receiver
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|failure| failure.clone());
        failure.expect("`self` keeps the channel open")
    }

    /// Waits until every clone is gone, and so until the threads have ended.
    #[cfg(test)]
    pub async fn wait_for_clones(self) {
        let mut receiver = self.0.subscribe();
        drop(self);
        while receiver.changed().await.is_ok() {}
    }

    /// Runs a thread that the node cannot do without.
    pub fn spawn_thread(&self, name: &'static str, work: impl FnOnce() + Send + 'static) {
        let halt = self.clone();
        let run = move || {
            if catch_unwind(AssertUnwindSafe(work)).is_err() {
                halt.fail(Failure::Internal(format!("the {name} thread panicked")));
            }
        };

        if let Err(error) = std::thread::Builder::new().name(name.into()).spawn(run) {
            let cause = format!("cannot start the {name} thread: {error}");
            self.fail(Failure::Internal(cause));
        }
    }

    /// Runs a task that the node cannot do without.
    pub fn spawn(
        &self,
        name: &'static str,
        work: impl Future<Output = Result<(), Failure>> + Send + 'static,
    ) {
        let halt = self.clone();
        let task = tokio::spawn(work);
        tokio::spawn(async move {
            match task.await {
                Ok(Ok(())) => {}
                Ok(Err(failure)) => halt.fail(failure),
                Err(_) => halt.fail(Failure::Internal(format!("the {name} task panicked"))),
            }
        });
    }
}
