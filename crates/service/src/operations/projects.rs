//! Listing the projects. Nothing registers one: it exists while it stores something.

use quorate_cluster::{Charged, Weigh};
use quorate_state_machine::View;
use quorate_state_machine::proto::ProjectRecord;

use super::browse::LONG_PAGE_LIMITS;
use crate::caller::Caller;
use crate::error::{Result, in_range};
use crate::operation::Operation;

/// Projects in the order of their ids.
#[derive(Default)]
pub struct ProjectPage {
    pub projects: Vec<(String, ProjectRecord)>,
    pub has_more: bool,
}

impl Weigh for ProjectPage {
    fn weight(&self) -> usize {
        self.projects.weight()
    }
}

impl Caller<'_> {
    /// The store orders ids by length first. So this takes a step for each length that there is,
    /// and merges them.
    pub async fn list_projects(&self, after: &str, limit: u32) -> Result<Charged<ProjectPage>> {
        self.begin(Operation::ListProjects)?;
        let limit = in_range("limit", limit, LONG_PAGE_LIMITS)? as usize;

        let account = self.account();
        let mut page = self
            .node
            .reply_budget()
            .hold(account, ProjectPage::default());
        // The empty id is that of the node's own hidden queues.
        let mut next_id_bytes = Some(1);
        while let Some(id_bytes) = next_id_bytes {
            let after = after.to_owned();
            let read = move |view: &View<'_>| view.projects(id_bytes, &after, limit + 1);
            // A page that holds part of the budget must not wait for more.
            let batch = if page.value.projects.is_empty() {
                self.node.read_charged(account, read).await?
            } else {
                self.node.read_more_charged(account, read).await?
            };
            next_id_bytes = batch.value.next_id_bytes;

            let ProjectPage { projects, has_more } = &mut page.value;
            projects.extend(batch.value.projects);
            projects.sort_by(|(one, _), (other, _)| one.cmp(other));
            *has_more |= projects.len() > limit;
            projects.truncate(limit);
            page.reservation.resize(page.value.weight());
        }
        Ok(page)
    }
}
