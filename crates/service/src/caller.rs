//! The caller of one request, and the steps that all of its operations share.

use std::sync::atomic::{AtomicBool, Ordering};

use quorate_auth::{DEFAULT_PROJECT, Principal};
use quorate_cluster::Node;
use quorate_state_machine::proto::QueueName;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::{Outcome, Refusal};
use tokio::time::Instant;

use crate::admission::{NO_PROJECT, ParsedMemory, by_deadline};
use crate::error::{Error, Result};
use crate::idempotency::IdempotencyKey;
use crate::metadata;
use crate::names::{
    NameRule, Queue, check_any_queue_name, check_possible_name, check_project_id, check_queue_name,
};
use crate::operation::Operation;
use crate::service::Service;
use crate::settings::Limits;

/// The operations are its methods, in `operations/`. It lasts for one request.
pub struct Caller<'a> {
    pub(crate) service: &'a Service,
    /// `None` on an open node, and for an operation that takes no token.
    pub(crate) principal: Option<&'a Principal>,
    /// Bound to the caller's token and quota, which every command then carries into the log.
    pub(crate) node: Node,
    /// Empty for a request about the node or the cluster.
    pub(crate) project: String,
    pub(crate) parsed_memory: ParsedMemory,
    /// When the request stops waiting for its share of the node.
    deadline: Instant,
    is_counted_in_rate: AtomicBool,
}

impl<'a> Caller<'a> {
    /// For a request about the node or the cluster.
    pub fn without_project(service: &'a Service, principal: Option<&'a Principal>) -> Self {
        let token_id = principal.and_then(Principal::revocable_id);
        let quota = service.settings.projects.quota();
        Self {
            service,
            principal,
            node: service.node.for_caller(token_id, quota),
            project: String::new(),
            parsed_memory: ParsedMemory::default(),
            deadline: service.admission().deadline(),
            is_counted_in_rate: AtomicBool::new(false),
        }
    }

    /// Here a principal acts in its own project. Only without one does `named_project` count.
    pub fn in_project(
        service: &'a Service,
        principal: Option<&'a Principal>,
        named_project: Option<String>,
    ) -> Result<Self> {
        let project = match (principal, named_project) {
            (Some(principal), _) => principal.project.clone(),
            (None, Some(named)) => {
                check_project_id(&named, service.limits())?;
                named
            }
            (None, None) => DEFAULT_PROJECT.into(),
        };
        Ok(Self {
            project,
            ..Self::without_project(service, principal)
        })
    }

    /// For an admin who acts in any project. That gives it nothing new, since it could make itself
    /// a token of that project.
    pub fn admin_in_project(
        service: &'a Service,
        principal: Option<&'a Principal>,
        project: String,
    ) -> Result<Self> {
        service.authorize(principal, Operation::ListProjects)?;
        check_project_id(&project, service.limits())?;
        Ok(Self {
            project,
            ..Self::without_project(service, principal)
        })
    }

    /// Empty for a request about the node or the cluster.
    pub fn project(&self) -> &str {
        &self.project
    }

    pub fn into_project(self) -> String {
        self.project
    }

    /// Whose share of the node the request uses.
    pub fn account(&self) -> &str {
        if self.project.is_empty() {
            NO_PROJECT
        } else {
            &self.project
        }
    }

    pub fn limits(&self) -> &'a Limits {
        self.service.limits()
    }

    /// Names a queue of the caller's project. It need not exist.
    pub fn queue(&self, name: String, rule: NameRule) -> Result<Queue> {
        self.require_project()?;
        check_queue_name("the queue's name", &name, rule, self.limits())?;
        Ok(Queue(QueueName {
            project: self.project.clone(),
            name,
        }))
    }

    /// The same, but it also takes a name that only SQS gives. Follow it with
    /// [`check_reachable`](Self::check_reachable), once the request has been admitted.
    pub fn possible_queue(&self, name: String, rule: NameRule) -> Result<Queue> {
        self.require_project()?;
        check_possible_name("the queue's name", &name, rule, self.limits())?;
        Ok(Queue(QueueName {
            project: self.project.clone(),
            name,
        }))
    }

    /// Takes a name that follows the rule, and one that only SQS gives if that queue exists. Only
    /// the second kind costs a read. `what` names the argument in the error.
    pub async fn check_reachable(&self, what: &str, name: &str, rule: NameRule) -> Result<()> {
        let Err(broken_rule) = check_queue_name(what, name, rule, self.limits()) else {
            return Ok(());
        };
        self.require_project()?;
        check_possible_name(what, name, rule, self.limits())?;

        let queue = QueueName {
            project: self.project.clone(),
            name: name.to_owned(),
        };
        // Boxed, so that the requests which never read carry no memory for it.
        match Box::pin(self.node.read(move |view| view.summary(&queue))).await? {
            Some(_) => Ok(()),
            None => Err(Error::InvalidName(format!(
                "{broken_rule}, unless SQS has made the queue"
            ))),
        }
    }

    /// Names a queue for SQS, whose names can be longer, and which reaches the queues of REST too.
    pub fn sqs_queue(&self, name: String) -> Result<Queue> {
        self.require_project()?;
        check_any_queue_name("the queue's name", &name, self.limits())?;
        Ok(Queue(QueueName {
            project: self.project.clone(),
            name,
        }))
    }

    /// `dialect` names the protocol and its version. The same bytes may mean something else in
    /// another, so a repeat must come in the same one.
    pub fn idempotency_key(
        &self,
        queue: &Queue,
        key: &[u8],
        dialect: &'static str,
    ) -> Result<IdempotencyKey> {
        IdempotencyKey::new(queue, key, dialect, self.limits().idempotency_window)
    }

    /// Checks one entry of a queue's metadata, whose value is JSON text.
    pub fn check_metadata_entry(&self, key: &str, json: &str) -> Result<()> {
        metadata::check_entry(key, json, self.limits(), &self.service.keys.keyring)
    }

    /// Call it for every request, before parsing its body. It counts the request against its
    /// project's rate, keeps the body's memory counted until the request ends, and waits for the
    /// processor time to parse `bytes`.
    pub async fn admit(
        &mut self,
        operation: Operation,
        bytes: usize,
        memory: ParsedMemory,
    ) -> Result<()> {
        self.parsed_memory = memory;
        self.begin(operation)?;

        // Only a post can be so long that parsing it has to leave this thread, by `compute`.
        if operation != Operation::PostMessages {
            self.service
                .admission()
                .pacer
                .pace(self.account(), bytes)
                .await;
        }
        Ok(())
    }

    /// Runs `work`, which goes through about this many bytes, without holding up other requests.
    pub async fn compute<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        self.service
            .admission()
            .pacer
            .run(self.account(), bytes, work)
            .await
    }

    /// The first step of every operation: the caller's role, and once a request, the rate.
    pub(crate) fn begin(&self, operation: Operation) -> Result<()> {
        self.service.authorize(self.principal, operation)?;

        let has_rate = !self.project.is_empty() && !operation.is_health_check();
        if has_rate && !self.is_counted_in_rate.load(Ordering::Relaxed) {
            self.service.admission().count_request(&self.project)?;
            self.is_counted_in_rate.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    /// The same for an operation on a queue, which must be one of the caller's project.
    pub(crate) fn begin_on(&self, queue: &Queue, operation: Operation) -> Result<()> {
        self.begin(operation)?;
        self.require_project()?;
        if queue.0.project != self.project {
            return Err(Error::InvalidName(
                "the queue is not in the caller's project".into(),
            ));
        }
        Ok(())
    }

    /// The empty project holds the node's own hidden queues, which no caller may reach.
    pub(crate) fn require_project(&self) -> Result<()> {
        if self.project.is_empty() {
            return Err(Error::EmptyProject);
        }
        Ok(())
    }

    /// For a write whose reply will be long. Once it has happened, it is too late to refuse it.
    pub(crate) async fn wait_for_reply_budget(&self) -> Result<()> {
        let has_budget = self.node.reply_budget().wait_for_capacity(self.account());
        Box::pin(by_deadline(self.deadline, has_budget)).await
    }

    /// Runs a scrape or a health trial, once the project may have one more under way.
    pub(crate) async fn run_report<T>(&self, report: impl Future<Output = T>) -> Result<T> {
        let account = self.account();
        let has_budget = self.node.reply_budget().wait_for_capacity(account);
        self.service
            .admission()
            .run_report(account, self.deadline, has_budget, report)
            .await
    }

    /// Runs a command on a majority of the nodes. A refusal becomes an error.
    pub(crate) async fn execute(&self, queue: &Queue, action: Action) -> Result<Outcome> {
        let outcome = self.node.execute(queue.0.clone(), action).await?;
        unless_refused(outcome, queue)
    }
}

pub(crate) fn unless_refused(outcome: Outcome, queue: &Queue) -> Result<Outcome> {
    match outcome {
        Outcome::Refused(refusal) => Err(refused(refusal, queue)),
        outcome => Ok(outcome),
    }
}

pub(crate) fn refused(refusal: Refusal, queue: &Queue) -> Error {
    Error::refused(refusal, queue.name())
}
