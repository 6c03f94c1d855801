//! Keeps each project's callers in order of arrival. Only the first competes with other projects.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

#[derive(Debug, Default)]
pub(super) struct ProjectFifos(Mutex<HashMap<String, Fifo>>);

#[derive(Debug, Default)]
struct Fifo {
    /// Held by the first caller. Tokio grants it in order of arrival.
    head: Arc<tokio::sync::Mutex<()>>,
    length: usize,
}

/// Removes a FIFO when the last caller leaves it, served or not.
struct Place<'a> {
    fifos: &'a ProjectFifos,
    project: &'a str,
}

impl ProjectFifos {
    /// Runs `wait` once all of the project's earlier callers are through.
    pub async fn at_head<T>(&self, project: &str, wait: impl Future<Output = T>) -> T {
        let head = {
            let mut fifos = self.0.lock();
            let fifo = fifos.entry(project.to_owned()).or_default();
            fifo.length += 1;
            fifo.head.clone()
        };
        let _place = Place {
            fifos: self,
            project,
        };

        let _head = head.lock().await;
        wait.await
    }

    pub fn is_waiting(&self, project: &str) -> bool {
        self.0.lock().contains_key(project)
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut fifos = self.fifos.0.lock();
        let fifo = fifos
            .get_mut(self.project)
            .expect("a fifo lasts as long as its places");
        fifo.length -= 1;
        if fifo.length == 0 {
            fifos.remove(self.project);
        }
    }
}
