//! Listing a project's queues.
//!
//! A filter may have to pass over any number of queues. So the listing reads in short steps,
//! between which writes and other projects' reads go on.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use quorate_cluster::{Charged, Unavailable, Weigh};
use quorate_state_machine::proto::{Metadata, QueueName};
use quorate_state_machine::{Fault, Summary, View};
use serde_json::Value;

use crate::caller::Caller;
use crate::error::{Error, Result};
use crate::operation::Operation;

const FILTERS_MAX: usize = 64;
/// A step on the state thread ends after this many queues, or this much metadata.
const STEP_QUEUES: usize = 256;
const STEP_BYTES: usize = 1 << 20;
/// A page takes no more queues once it is this large.
const PAGE_BYTES: usize = 8 << 20;
/// After this, a listing ends with what it has.
const TIME_MAX: Duration = Duration::from_secs(5);
/// One that has nothing yet can only fail, so it goes on for longer.
const EMPTY_TIME_MAX: Duration = Duration::from_secs(15);

/// Which queues a listing wants, and what of them.
pub struct QueueSearch {
    /// Start after this name.
    pub after: String,
    pub limit: usize,
    /// Only names that contain this.
    pub name_part: Option<String>,
    /// Only queues whose metadata has each of these keys with this value.
    pub filters: Vec<(String, String)>,
    pub with_metadata: bool,
    pub with_summaries: bool,
}

impl QueueSearch {
    pub fn check_filter_count(count: usize) -> Result<()> {
        if count <= FILTERS_MAX {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "the listing has {count} filters on metadata, but may have at most {FILTERS_MAX}"
        )))
    }
}

pub struct ListedQueue {
    pub name: String,
    /// A JSON object, which takes a fraction of the memory of its entries. Empty unless asked for.
    pub metadata: Bytes,
}

/// Queues in the order of their names. It may be short of the limit although more follow, but is
/// empty only at the end.
#[derive(Default)]
pub struct QueuePage {
    pub queues: Vec<ListedQueue>,
    /// One for each queue, if they were asked for.
    pub summaries: Vec<Summary>,
    pub project_queue_count: u64,
    /// The last queue looked at, if there may be more.
    resume_after: Option<String>,
}

impl Weigh for QueuePage {
    fn weight(&self) -> usize {
        let weigh = |queue: &ListedQueue| {
            size_of::<ListedQueue>() + queue.name.len() + queue.metadata.len()
        };
        self.queues.iter().map(weigh).sum()
    }
}

impl Caller<'_> {
    pub async fn list_queues(&self, search: QueueSearch) -> Result<Charged<QueuePage>> {
        self.begin(Operation::ListQueues)?;
        self.limits().check_page_limit(search.limit)?;
        self.require_project()?;
        QueueSearch::check_filter_count(search.filters.len())?;

        let with_summaries = search.with_summaries;
        let scan = Scan {
            project: self.project.clone(),
            search,
        };
        let mut page = self.scan_in_steps(Arc::new(scan)).await?;
        if with_summaries {
            page.value.summaries = self.summaries(&page.value.queues).await?;
        }
        Ok(page)
    }

    async fn scan_in_steps(&self, scan: Arc<Scan>) -> Result<Charged<QueuePage>> {
        let started = Instant::now();
        let project = self.account();
        let limit = scan.search.limit;
        let reply_budget = self.node.reply_budget();

        let mut page = reply_budget.hold(project, QueuePage::default());
        let mut after = scan.search.after.clone();
        loop {
            let scan = scan.clone();
            let wanted = limit - page.value.queues.len();
            let read = move |view: &View<'_>| scan.step(view, &after, wanted);
            // A listing that holds part of the budget must not wait for more of it.
            let Charged {
                value: step,
                reservation,
            } = if page.value.queues.is_empty() {
                self.node.read_charged(project, read).await?
            } else {
                self.node.read_more_charged(project, read).await?
            };

            page.value.queues.extend(step.queues);
            page.value.project_queue_count = step.project_queue_count;
            page.reservation.resize(page.value.weight());
            drop(reservation);

            let count = page.value.queues.len();
            let is_full = count == limit
                || page.reservation.amount() >= PAGE_BYTES
                || (count > 0 && reply_budget.is_spent_for(project));
            let time_max = if count == 0 { EMPTY_TIME_MAX } else { TIME_MAX };
            match step.resume_after.filter(|_| !is_full) {
                Some(next) if started.elapsed() < time_max => after = next,
                // An empty page would say that there are no more.
                Some(_) if count == 0 => return Err(Unavailable::QueueBusy.into()),
                _ => return Ok(page),
            }
        }
    }

    /// A queue that has been deleted since it was listed has a summary of zeros.
    async fn summaries(&self, queues: &[ListedQueue]) -> Result<Vec<Summary>> {
        let full_name = |queue: &ListedQueue| QueueName {
            project: self.project.clone(),
            name: queue.name.clone(),
        };
        let names: Vec<_> = queues.iter().map(full_name).collect();

        let read = move |view: &View<'_>| {
            let summarize = |name| Ok(view.summary(name)?.unwrap_or_default());
            names.iter().map(summarize).collect()
        };
        Ok(self.node.read(read).await?)
    }
}

/// The part of a listing that runs on the state thread.
struct Scan {
    project: String,
    search: QueueSearch,
}

impl Scan {
    /// Finds up to `wanted` queues, or as many as one step has time for.
    fn step(&self, view: &View<'_>, after: &str, wanted: usize) -> Result<QueuePage, Fault> {
        let QueueSearch {
            name_part, filters, ..
        } = &self.search;
        let is_filtered = name_part.is_some() || !filters.is_empty();
        let scan_limit = if is_filtered {
            STEP_QUEUES
        } else {
            wanted.min(STEP_QUEUES)
        };
        let scanned = view.queues(&self.project, after, scan_limit, false)?;

        let mut page = QueuePage {
            project_queue_count: scanned.project_queue_count,
            ..QueuePage::default()
        };
        let mut work_bytes = 0;
        for (index, (name, _)) in scanned.queues.into_iter().enumerate() {
            if name_part.as_ref().is_none_or(|part| name.contains(part)) {
                let metadata = self.metadata_if_needed(view, &name)?;
                work_bytes += metadata.weight() * filters.len().max(1);
                if filters
                    .iter()
                    .all(|(key, value)| has_value(&metadata, key, value))
                {
                    page.queues.push(self.listed(&name, &metadata));
                }
            }

            if index + 1 == scan_limit || page.queues.len() == wanted || work_bytes >= STEP_BYTES {
                page.resume_after = Some(name);
                break;
            }
        }
        Ok(page)
    }

    fn metadata_if_needed(&self, view: &View<'_>, name: &str) -> Result<Metadata, Fault> {
        if !self.search.with_metadata && self.search.filters.is_empty() {
            return Ok(Metadata::default());
        }
        let name = QueueName {
            project: self.project.clone(),
            name: name.to_owned(),
        };
        Ok(view.metadata(&name)?.unwrap_or_default())
    }

    fn listed(&self, name: &str, metadata: &Metadata) -> ListedQueue {
        let metadata = if self.search.with_metadata {
            as_json(metadata)
        } else {
            Bytes::new()
        };
        ListedQueue {
            name: name.to_owned(),
            metadata,
        }
    }
}

/// The values go in as they were stored, byte for byte.
fn as_json(metadata: &Metadata) -> Bytes {
    let mut json = vec![b'{'];
    for (index, entry) in metadata.entries.iter().enumerate() {
        if index > 0 {
            json.push(b',');
        }
        serde_json::to_writer(&mut json, &entry.key).expect("memory takes any write");
        json.push(b':');
        json.extend_from_slice(entry.value.as_bytes());
    }
    json.push(b'}');
    json.shrink_to_fit();
    json.into()
}

/// A filter has no types, so `7` matches both the number and the string.
fn has_value(metadata: &Metadata, key: &str, wanted: &str) -> bool {
    let is_wanted_string = |text: &str| {
        text.starts_with('"')
            && serde_json::from_str::<Value>(text).is_ok_and(|value| value == wanted)
    };
    metadata
        .get(key)
        .is_some_and(|text| text == wanted || is_wanted_string(text))
}
