//! Listing the names of a project's queues: those with a prefix, or the sources of a dead-letter
//! queue.
//!
//! Like `queue_listing`, it reads in short steps, between which other requests go on. But a page
//! is never short while more names follow, because not every client asks for the next one.

use std::time::{Duration, Instant};

use quorate_cluster::{Charged, Unavailable, Weigh};
use quorate_state_machine::{Fault, View};

use crate::caller::Caller;
use crate::error::{Result, in_range};
use crate::names::Queue;
use crate::operation::Operation;

pub const NAMES_PER_PAGE_MAX: u32 = 1000;
/// A step on the state thread looks at this many queues.
const STEP_QUEUES: usize = 256;
/// After this, a listing fails.
const TIME_MAX: Duration = Duration::from_secs(15);

/// Which part of a listing is wanted.
pub struct NameRange {
    /// Start after this name.
    pub after: String,
    pub limit: u32,
}

/// Names in order.
#[derive(Default)]
pub struct NamePage {
    pub names: Vec<String>,
    /// The `after` of the next page, if there is one.
    pub resume_after: Option<String>,
}

impl Weigh for NamePage {
    fn weight(&self) -> usize {
        let weigh = |name: &String| size_of::<String>() + name.len();
        self.names.iter().map(weigh).sum()
    }
}

impl Caller<'_> {
    pub async fn queue_names(&self, prefix: String, range: NameRange) -> Result<Charged<NamePage>> {
        self.begin(Operation::FindQueues)?;
        self.require_project()?;

        let project = self.project.clone();
        let step = move |view: &View<'_>, after: &str, wanted: usize| {
            let limit = wanted.min(STEP_QUEUES);
            let names = view.queue_names(&project, &prefix, after, limit)?;
            Ok(NamePage {
                resume_after: names.get(limit - 1).cloned(),
                names,
            })
        };
        self.page_of_names(range, step).await
    }

    /// The queues that send their dead letters to this one, for whatever reason.
    pub async fn dead_letter_sources(
        &self,
        queue: &Queue,
        range: NameRange,
    ) -> Result<Charged<NamePage>> {
        self.begin_on(queue, Operation::ListQueues)?;
        self.require_queue(queue).await?;
        self.page_of_names(range, step_to_sources(queue)).await
    }

    pub(super) async fn has_dead_letter_source(&self, queue: &Queue) -> Result<bool> {
        let step = step_to_sources(queue);
        let found = self.find_names(String::new(), 1, step).await?;
        Ok(!found.value.names.is_empty())
    }

    async fn page_of_names(&self, range: NameRange, step: impl Step) -> Result<Charged<NamePage>> {
        let limit = in_range("the size of a page", range.limit, 1..=NAMES_PER_PAGE_MAX)? as usize;

        // One name more tells whether there is another page.
        let mut page = self.find_names(range.after, limit + 1, step).await?;
        if page.value.names.len() > limit {
            page.value.names.truncate(limit);
            page.value.resume_after = page.value.names.last().cloned();
        }
        Ok(page)
    }

    /// Takes steps until it has at least `count` names, or all that there are.
    async fn find_names(
        &self,
        mut after: String,
        count: usize,
        step: impl Step,
    ) -> Result<Charged<NamePage>> {
        let started = Instant::now();
        let project = self.account();

        let mut found = self.node.reply_budget().hold(project, NamePage::default());
        loop {
            let step = step.clone();
            let wanted = count - found.value.names.len();
            let read = move |view: &View<'_>| step(view, &after, wanted);
            // A listing that holds part of the budget must not wait for more of it. It goes on even
            // if the budget is spent, since a whole page is smaller than one large message.
            let more = if found.value.names.is_empty() {
                self.node.read_charged(project, read).await?
            } else {
                self.node.read_more_charged(project, read).await?
            };

            found.value.names.extend(more.value.names);
            found.reservation.resize(found.value.weight());

            let is_enough = found.value.names.len() >= count;
            match more.value.resume_after.filter(|_| !is_enough) {
                Some(next) if started.elapsed() < TIME_MAX => after = next,
                Some(_) => return Err(Unavailable::Overloaded.into()),
                None => return Ok(found),
            }
        }
    }
}

/// The part of a listing that runs on the state thread. It is given the name to start after, and
/// how many names are still wanted.
trait Step: Fn(&View<'_>, &str, usize) -> Result<NamePage, Fault> + Clone + Send + 'static {}

impl<F> Step for F where
    F: Fn(&View<'_>, &str, usize) -> Result<NamePage, Fault> + Clone + Send + 'static
{
}

/// No index leads from a queue to its sources, so this looks at every queue of the project.
fn step_to_sources(target: &Queue) -> impl Step + use<> {
    let target = target.0.clone();
    move |view: &View<'_>, after: &str, _wanted: usize| {
        let queues = view.dead_letter_queues(&target.project, after, STEP_QUEUES)?;
        let resume_after = queues.get(STEP_QUEUES - 1).map(|(name, _)| name.clone());

        // REST lets a queue name itself, which moves nothing.
        let sources = queues
            .into_iter()
            .filter(|(name, to)| to.as_ref() == Some(&target.name) && *name != target.name);
        Ok(NamePage {
            names: sources.map(|(name, _)| name).collect(),
            resume_after,
        })
    }
}
