//! A few jobs at a time, round-robin between projects.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::fifo::ProjectFifos;

/// However many jobs a project has waiting, another project waits for only one of them.
#[derive(Debug)]
pub struct FairSemaphore {
    running: Arc<Semaphore>,
    waiting: ProjectFifos,
    /// Those that wait for something else first.
    unready: ProjectFifos,
}

impl FairSemaphore {
    pub fn new(at_once: usize) -> Self {
        Self {
            running: Arc::new(Semaphore::new(at_once)),
            waiting: ProjectFifos::default(),
            unready: ProjectFifos::default(),
        }
    }

    /// Waits for a permit. The job counts as running until that is dropped.
    pub async fn acquire(&self, project: &str) -> OwnedSemaphorePermit {
        let permit = self
            .waiting
            .at_head(project, self.running.clone().acquire_owned())
            .await;
        permit.expect("the semaphore is never closed")
    }

    /// Also waits for `ready`, which holds up only this project's other calls of this function.
    pub async fn acquire_when(
        &self,
        project: &str,
        ready: impl Future<Output = ()>,
    ) -> OwnedSemaphorePermit {
        let permit = async {
            ready.await;
            self.acquire(project).await
        };
        self.unready.at_head(project, permit).await
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use parking_lot::Mutex;

    use super::*;

    #[tokio::test]
    async fn a_project_does_not_wait_for_the_whole_of_anothers_backlog() {
        let semaphore = FairSemaphore::new(1);
        let order = Mutex::new(Vec::new());
        let job = async |project| {
            let _permit = semaphore.acquire(project).await;
            order.lock().push(project);
            tokio::task::yield_now().await;
        };

        join_all(["busy"; 20].into_iter().chain(["quiet"]).map(job)).await;
        assert_eq!(order.lock()[..4], ["busy", "busy", "quiet", "busy"]);
        assert!(!semaphore.waiting.is_waiting("busy"));
    }
}
