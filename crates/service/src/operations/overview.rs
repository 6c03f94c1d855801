//! A project's queues with their figures, sorted by any of them.
//!
//! The figures change with every post, so an index of them would tax every write. Instead a page
//! passes over all of the project's queues in short steps, and keeps only the best that it has
//! seen. Its memory is that of one page and one step, however many queues there are.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quorate_cluster::{Charged, Unavailable, Weigh};
use quorate_state_machine::proto::QueueName;
use quorate_state_machine::{QueueBatch, QueueRow, SortKey, Summary, View};

use super::browse::LONG_PAGE_LIMITS;
use crate::caller::Caller;
use crate::error::{Result, in_range};
use crate::operation::Operation;

/// How many queues a step on the state thread looks at.
const STEP_QUEUES: usize = 1024;
/// The same where it reads each queue's oldest message too.
const STEP_AGES: usize = 128;
/// A part of the queues in order would mislead, so after this the request fails.
const TIME_MAX: Duration = Duration::from_secs(30);

/// The last queue of a page.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct OverviewMarker {
    sort_value: u64,
    name: String,
}

impl OverviewMarker {
    /// Reads what `Display` writes.
    pub fn parse(text: &str) -> Option<Self> {
        let (sort_value, name) = text.split_once('.')?;
        Some(Self {
            sort_value: sort_value.parse().ok()?,
            name: name.to_owned(),
        })
    }
}

impl fmt::Display for OverviewMarker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.sort_value, self.name)
    }
}

pub struct OverviewRequest {
    pub sort_key: SortKey,
    pub is_descending: bool,
    /// Only names that contain this, in any case.
    pub name_part: String,
    pub marker: Option<OverviewMarker>,
    pub limit: u32,
    pub with_totals: bool,
}

impl OverviewRequest {
    /// Each side is a sort value and a name. Ties go by name, from A in either direction.
    fn compare(&self, one: (u64, &str), other: (u64, &str)) -> Ordering {
        match (self.sort_key, self.is_descending) {
            (SortKey::Name, false) => one.1.cmp(other.1),
            (SortKey::Name, true) => other.1.cmp(one.1),
            (_, false) => one.cmp(&other),
            (_, true) => (other.0, one.1).cmp(&(one.0, other.1)),
        }
    }

    fn compare_rows(&self, one: &QueueRow, other: &QueueRow) -> Ordering {
        self.compare((one.sort_value, &one.name), (other.sort_value, &other.name))
    }

    fn is_after_marker(&self, row: &QueueRow) -> bool {
        self.marker.as_ref().is_none_or(|marker| {
            let marker = (marker.sort_value, marker.name.as_str());
            self.compare((row.sort_value, &row.name), marker).is_gt()
        })
    }

    /// Whether the page is a stretch of the queues as they are stored, and needs no others.
    fn is_in_stored_order(&self) -> bool {
        self.sort_key == SortKey::Name && !self.is_descending && !self.with_totals
    }

    /// One more than the page, to learn whether another follows.
    fn rows_wanted(&self) -> usize {
        self.limit as usize + 1
    }

    fn step_queues(&self) -> usize {
        if self.sort_key == SortKey::OldestAge {
            STEP_AGES
        } else if self.is_in_stored_order() && self.name_part.is_empty() {
            self.rows_wanted()
        } else {
            STEP_QUEUES
        }
    }
}

#[derive(Default)]
pub struct Overview {
    pub rows: Vec<QueueRow>,
    pub next: Option<OverviewMarker>,
    pub project_queue_count: u64,
    /// How many queues match, and the sums of their figures, if the request asked for them.
    pub totals: Option<(u64, Summary)>,
}

impl Weigh for Overview {
    fn weight(&self) -> usize {
        self.rows.weight()
    }
}

impl Overview {
    /// Keeps the best of what it has and of the batch, in no order.
    fn merge(&mut self, batch: Vec<QueueRow>, request: &OverviewRequest) {
        if let Some((count, sums)) = &mut self.totals {
            *count += batch.len() as u64;
            batch.iter().for_each(|row| sums.add_counts(&row.summary));
        }

        let candidates = batch.into_iter().filter(|row| request.is_after_marker(row));
        self.rows.extend(candidates);
        let wanted = request.rows_wanted();
        if self.rows.len() > wanted {
            self.rows
                .select_nth_unstable_by(wanted, |one, other| request.compare_rows(one, other));
            self.rows.truncate(wanted);
            self.rows.shrink_to_fit();
        }
    }

    fn finish(&mut self, request: &OverviewRequest) {
        self.rows
            .sort_unstable_by(|one, other| request.compare_rows(one, other));
        if self.rows.len() == request.rows_wanted() {
            self.rows.pop();
            self.next = self.rows.last().map(|last| OverviewMarker {
                sort_value: last.sort_value,
                name: last.name.clone(),
            });
        }
    }
}

impl Caller<'_> {
    /// Each queue's counts are those of one moment during the request.
    pub async fn overview(&self, mut request: OverviewRequest) -> Result<Charged<Overview>> {
        self.begin(Operation::Overview)?;
        self.require_project()?;
        in_range("limit", request.limit, LONG_PAGE_LIMITS)?;
        request.name_part.make_ascii_lowercase();

        let request = Arc::new(request);
        let mut page = self.best_rows(&request).await?;
        page.value.finish(&request);
        if request.sort_key != SortKey::OldestAge {
            self.add_ages(&mut page.value.rows).await?;
        }
        Ok(page)
    }

    async fn best_rows(&self, request: &Arc<OverviewRequest>) -> Result<Charged<Overview>> {
        let started = Instant::now();
        let empty = Overview {
            totals: request.with_totals.then(Default::default),
            ..Overview::default()
        };
        let mut page = self.node.reply_budget().hold(self.account(), empty);
        let mut after = match &request.marker {
            Some(marker) if request.is_in_stored_order() => marker.name.clone(),
            _ => String::new(),
        };

        loop {
            let holds_rows = !page.value.rows.is_empty();
            let batch = self.read_rows(request, after, holds_rows).await?;
            page.value.project_queue_count = batch.value.project_queue_count;
            page.value.merge(batch.value.rows, request);
            page.reservation.resize(page.value.weight());

            let is_complete =
                request.is_in_stored_order() && page.value.rows.len() == request.rows_wanted();
            match batch.value.resume_after.filter(|_| !is_complete) {
                Some(next) if started.elapsed() < TIME_MAX => after = next,
                Some(_) => return Err(Unavailable::QueueBusy.into()),
                None => return Ok(page),
            }
        }
    }

    async fn read_rows(
        &self,
        request: &Arc<OverviewRequest>,
        after: String,
        holds_rows: bool,
    ) -> Result<Charged<QueueBatch>> {
        let project = self.project.clone();
        let request = request.clone();
        let read = move |view: &View<'_>| {
            let part = &request.name_part;
            let is_wanted = |name: &str| part.is_empty() || name.to_lowercase().contains(part);
            let count = request.step_queues();
            view.queue_rows(&project, &after, count, request.sort_key, is_wanted)
        };

        // A page that holds part of the budget must not wait for more. It never outgrows its limit.
        Ok(if holds_rows {
            self.node.read_more_charged(self.account(), read).await?
        } else {
            self.node.read_charged(self.account(), read).await?
        })
    }

    /// Ages cost further reads, so only the queues that made the page get them.
    async fn add_ages(&self, rows: &mut [QueueRow]) -> Result<()> {
        let mut with_messages: Vec<_> = rows
            .iter_mut()
            .filter(|row| row.summary.total() > 0)
            .collect();

        for rows in with_messages.chunks_mut(STEP_AGES) {
            let full_name = |name: &String| QueueName {
                project: self.project.clone(),
                name: name.clone(),
            };
            let names: Vec<_> = rows.iter().map(|row| full_name(&row.name)).collect();
            let read = move |view: &View<'_>| names.iter().map(|name| view.summary(name)).collect();
            let summaries: Vec<Option<Summary>> = self.node.read(read).await?;

            for (row, summary) in rows.iter_mut().zip(summaries) {
                row.summary.oldest_age_s = summary.and_then(|summary| summary.oldest_age_s);
            }
        }
        Ok(())
    }
}
