//! One first-come line for each project. Only the head of a line competes with other projects.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

#[derive(Debug, Default)]
pub(super) struct Lines(Mutex<HashMap<String, Line>>);

#[derive(Debug, Default)]
struct Line {
    head: Arc<tokio::sync::Mutex<()>>,
    length: usize,
}

/// Removes a line when the last caller leaves it, served or not.
struct Place<'a> {
    lines: &'a Lines,
    project: &'a str,
}

impl Lines {
    /// Runs `wait` once all of the project's earlier callers are through.
    pub async fn at_head<T>(&self, project: &str, wait: impl Future<Output = T>) -> T {
        let head = {
            let mut lines = self.0.lock();
            let line = lines.entry(project.to_owned()).or_default();
            line.length += 1;
            line.head.clone()
        };
        let _place = Place {
            lines: self,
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
        let mut lines = self.lines.0.lock();
        let line = lines
            .get_mut(self.project)
            .expect("a line lasts as long as its places");
        line.length -= 1;
        if line.length == 0 {
            lines.remove(self.project);
        }
    }
}
