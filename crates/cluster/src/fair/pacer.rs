//! Spreads computation out, so that the async threads keep coming back to their other tasks.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::semaphore::FairSemaphore;
use crate::tasks::blocking;

/// Work on this little costs no more than the rest of a request does.
const TRIVIAL_BYTES: usize = 1 << 10;
/// How much may be worked on before every other task has had a chance to run: a millisecond or two
/// at worst.
const SLICE_BYTES: usize = 64 << 10;
/// Work on more than this is worth the hand-over to another thread.
const INLINE_BYTES_MAX: usize = 32 << 10;

/// Work is measured in the bytes that it goes through.
#[derive(Debug)]
pub struct Pacer {
    slice_bytes: AtomicUsize,
    inline: FairSemaphore,
    threads: FairSemaphore,
}

impl Default for Pacer {
    fn default() -> Self {
        // Two at least, so that one long job does not hold up every other.
        let threads =
            std::thread::available_parallelism().map_or(2, |cores| (cores.get() / 2).clamp(2, 8));
        Self {
            slice_bytes: AtomicUsize::new(0),
            inline: FairSemaphore::new(1),
            threads: FairSemaphore::new(threads),
        }
    }
}

impl Pacer {
    /// Runs `work` here if it is short, and else on another thread.
    pub async fn run<T: Send + 'static>(
        &self,
        project: &str,
        bytes: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        if bytes > INLINE_BYTES_MAX {
            return Box::pin(self.offload(project, work)).await;
        }
        self.pace(project, bytes).await;
        work()
    }

    /// Runs `work` on another thread. The projects share those threads fairly.
    pub async fn offload<T: Send + 'static>(
        &self,
        project: &str,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let permit = self.threads.acquire(project).await;
        // The permit goes with the work, which runs to its end even if the caller goes away.
        blocking(move || {
            let _permit = permit;
            work()
        })
        .await
    }

    /// Waits until the caller may work on this many bytes where it is. For work that borrows, and
    /// so cannot move.
    pub async fn pace(&self, project: &str, bytes: usize) {
        if bytes > TRIVIAL_BYTES && !self.fits_in_slice(bytes) {
            Box::pin(self.next_slice(project, bytes)).await;
        }
    }

    async fn next_slice(&self, project: &str, bytes: usize) {
        let _permit = self.inline.acquire(project).await;
        if !self.fits_in_slice(bytes) {
            tokio::task::yield_now().await;
            self.slice_bytes.store(bytes, Relaxed);
        }
    }

    fn fits_in_slice(&self, bytes: usize) -> bool {
        let add = |used: usize| Some(used + bytes).filter(|&used| used <= SLICE_BYTES);
        self.slice_bytes.try_update(Relaxed, Relaxed, add).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tokio::task::JoinSet;

    use super::*;

    #[tokio::test]
    async fn another_task_runs_between_slices_however_many_jobs_are_ready() {
        let pacer = Arc::new(Pacer::default());
        let done = Arc::new(AtomicUsize::new(0));
        let mut jobs = JoinSet::new();
        for _ in 0..1000 {
            let pacer = pacer.clone();
            let done = done.clone();
            jobs.spawn(async move {
                pacer
                    .run("busy", SLICE_BYTES / 4, move || done.fetch_add(1, Relaxed))
                    .await
            });
        }

        let heartbeat = tokio::spawn(async move {
            let mut seen = 0;
            while seen < 1000 {
                let now = done.load(Relaxed);
                assert!(now - seen <= 12, "{} jobs ran in a row", now - seen);
                seen = now;
                tokio::task::yield_now().await;
            }
        });
        heartbeat.await.unwrap();
    }

    #[tokio::test]
    async fn long_work_leaves_the_async_thread() {
        let pacer = Pacer::default();
        let thread = || std::thread::current().id();
        assert_eq!(pacer.run("a", INLINE_BYTES_MAX, thread).await, thread());
        assert_ne!(pacer.run("a", INLINE_BYTES_MAX + 1, thread).await, thread());
    }
}
