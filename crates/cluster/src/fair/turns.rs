//! A few jobs at a time, with projects taking turns.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::lines::Lines;

/// However many jobs a project has waiting, another project waits for only one of them.
#[derive(Debug)]
pub struct Turns {
    running: Arc<Semaphore>,
    lines: Lines,
    /// Those that wait for something else first.
    unready: Lines,
}

impl Turns {
    pub fn new(at_once: usize) -> Self {
        Self {
            running: Arc::new(Semaphore::new(at_once)),
            lines: Lines::default(),
            unready: Lines::default(),
        }
    }

    /// The turn lasts until the result is dropped.
    pub async fn take(&self, project: &str) -> OwnedSemaphorePermit {
        let turn = self
            .lines
            .at_head(project, self.running.clone().acquire_owned())
            .await;
        turn.expect("the semaphore is never closed")
    }

    /// Also waits for `ready`, which holds up only this project's other calls of this function.
    pub async fn take_when(
        &self,
        project: &str,
        ready: impl Future<Output = ()>,
    ) -> OwnedSemaphorePermit {
        let turn = async {
            ready.await;
            self.take(project).await
        };
        self.unready.at_head(project, turn).await
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use parking_lot::Mutex;

    use super::*;

    #[tokio::test]
    async fn a_project_does_not_wait_for_the_whole_of_anothers_backlog() {
        let turns = Turns::new(1);
        let order = Mutex::new(Vec::new());
        let job = async |project| {
            let _turn = turns.take(project).await;
            order.lock().push(project);
            tokio::task::yield_now().await;
        };

        join_all(["busy"; 20].into_iter().chain(["quiet"]).map(job)).await;
        assert_eq!(order.lock()[..4], ["busy", "busy", "quiet", "busy"]);
        assert!(!turns.lines.is_waiting("busy"));
    }
}
