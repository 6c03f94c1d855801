//! The tasks that a node cannot do without. If one ends, the node must exit rather than look alive.

use std::collections::HashMap;

use tokio::task::{Id, JoinError, JoinSet};
use tokio_util::sync::CancellationToken;

#[derive(Default)]
pub struct Tasks {
    /// Each says whether it had been told to stop.
    running: JoinSet<bool>,
    /// What each task does, in words.
    jobs: HashMap<Id, &'static str>,
}

impl Tasks {
    /// `job` completes the sentence "the task that ...".
    pub fn spawn(&mut self, job: &'static str, work: impl Future<Output = ()> + Send + 'static) {
        self.spawn_until(job, CancellationToken::new(), work);
    }

    /// For work that may end once `stop` is cancelled. The result is cancelled when it has.
    pub fn spawn_until(
        &mut self,
        job: &'static str,
        stop: CancellationToken,
        work: impl Future<Output = ()> + Send + 'static,
    ) -> CancellationToken {
        let ended = CancellationToken::new();
        let on_end = ended.clone();

        let task = self.running.spawn(async move {
            work.await;
            on_end.cancel();
            stop.is_cancelled()
        });
        self.jobs.insert(task.id(), job);
        ended
    }

    /// Resolves, with what to tell the operator, when a task panics or ends unasked.
    pub async fn failure(&mut self) -> String {
        loop {
            match self.running.join_next_with_id().await {
                Some(Ok((_, true))) => {}
                Some(Ok((id, false))) => {
                    return format!("the task that {} ended unexpectedly", self.jobs[&id]);
                }
                Some(Err(error)) => {
                    let job = self.jobs[&error.id()];
                    return format!("the task that {job} panicked: {}", panic_message(error));
                }
                None => std::future::pending().await,
            }
        }
    }
}

fn panic_message(error: JoinError) -> String {
    let Ok(panic) = error.try_into_panic() else {
        return "it was cancelled".into();
    };
    let text = panic
        .downcast_ref::<String>()
        .map(String::as_str)
        .or_else(|| panic.downcast_ref::<&str>().copied());
    text.unwrap_or("no message").to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_is_reported_with_its_task_and_its_message() {
        let mut tasks = Tasks::default();
        tasks.spawn("waits", std::future::pending());
        tasks.spawn_until("serves the API", CancellationToken::new(), async {
            panic!("no {}", "listener")
        });
        assert_eq!(
            tasks.failure().await,
            "the task that serves the API panicked: no listener"
        );
    }

    #[tokio::test]
    async fn only_a_task_that_was_told_to_stop_may_end() {
        let mut tasks = Tasks::default();
        let stop = CancellationToken::new();
        let ended = tasks.spawn_until("stops", stop.clone(), stop.clone().cancelled_owned());
        stop.cancel();
        ended.cancelled().await;

        tasks.spawn("notifies subscribers", async {});
        assert_eq!(
            tasks.failure().await,
            "the task that notifies subscribers ended unexpectedly"
        );
    }
}
