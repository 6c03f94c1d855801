//! Whether the node can serve, and whether it can do each operation.

use std::time::{Duration, Instant};

use bytes::Bytes;
use quorate_cluster::Node;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{
    Claim, ClaimId, CreateQueue, Delete, DeleteQueue, Guard, NewMessage, Post, QueueName, Release,
};
use quorate_state_machine::{INTERNAL_PROJECT, Listing, Marker, Outcome};

use crate::caller::Caller;
use crate::error::Result;
use crate::operation::Operation;

const TRIAL_TTL_S: u32 = 60;
const TRIAL_MESSAGES: usize = 2;

pub struct HealthReport {
    pub is_ready: bool,
    /// Empty if the node is not ready.
    pub steps: Vec<TrialStep>,
}

pub struct TrialStep {
    pub name: &'static str,
    pub succeeded: bool,
    pub elapsed: Duration,
}

impl Caller<'_> {
    /// Fails, with the reason, unless this node can serve now.
    pub async fn readiness(&self) -> Result<()> {
        self.begin(Operation::Readiness)?;
        Ok(self.node.readiness().await?)
    }

    /// Takes two messages through their life on a queue of their own, and times each step.
    pub async fn health_trial(&self) -> Result<HealthReport> {
        self.begin(Operation::Health)?;
        // Not bound to the caller, whose quota is not meant for this.
        self.run_report(report(&self.service.node)).await
    }
}

async fn report(node: &Node) -> HealthReport {
    if node.readiness().await.is_err() {
        return HealthReport {
            is_ready: false,
            steps: Vec::new(),
        };
    }

    let name = format!("health-{:016x}", rand::random::<u64>());
    let queue = QueueName {
        project: INTERNAL_PROJECT.into(),
        name,
    };
    let trial = Trial {
        node: node.clone(),
        queue,
        steps: Vec::new(),
    };
    // A task of its own, so that the queue is deleted even if the client hangs up.
    let steps = tokio::spawn(trial.run()).await.unwrap_or_default();
    HealthReport {
        is_ready: true,
        steps,
    }
}

struct Trial {
    node: Node,
    queue: QueueName,
    steps: Vec<TrialStep>,
}

impl Trial {
    async fn run(mut self) -> Vec<TrialStep> {
        self.command("create_queue", Action::CreateQueue(CreateQueue::default()))
            .await;
        let ids = self.post().await;
        let claim = self.claim().await;
        self.list().await;

        let delete_claimed = Delete {
            ids: ids.iter().copied().take(1).collect(),
            guard: Guard::HeldByClaims.into(),
            claims: Vec::from_iter(claim),
            reports_count: false,
        };
        self.command("delete_messages", Action::Delete(delete_claimed))
            .await;

        let release = Release {
            claim,
            ..Release::default()
        };
        self.command("delete_claim", Action::Release(release)).await;

        let delete_all = Delete {
            ids,
            ..Delete::default()
        };
        self.command("bulk_delete_messages", Action::Delete(delete_all))
            .await;
        self.command("delete_queue", Action::DeleteQueue(DeleteQueue {}))
            .await;
        self.steps
    }

    async fn post(&mut self) -> Vec<u64> {
        let message = NewMessage {
            body: Bytes::from_static(b"null"),
            ..NewMessage::default()
        };
        let post = Post {
            messages: vec![message; TRIAL_MESSAGES],
            default_ttl_s: TRIAL_TTL_S,
            ..Post::default()
        };
        match self.command("post_messages", Action::Post(post)).await {
            Some(Outcome::Posted(ids)) => ids.into_iter().map(|id| id.0).collect(),
            _ => Vec::new(),
        }
    }

    async fn claim(&mut self) -> Option<ClaimId> {
        let claim = Claim {
            limit: 1,
            ttl_s: TRIAL_TTL_S,
            message_ttl_max_s: TRIAL_TTL_S,
            ..Claim::default()
        };
        match self.command("claim_messages", Action::Claim(claim)).await {
            Some(Outcome::Claimed(Some(claim))) => Some(claim.id),
            _ => None,
        }
    }

    async fn list(&mut self) {
        let listing = Listing {
            after: Marker::Position(0),
            limit: TRIAL_MESSAGES,
            hidden_client: None,
            include_claimed: true,
            include_delayed: false,
        };
        let started = Instant::now();
        let listed = self.node.list_messages(&self.queue, listing).await;
        let succeeded = listed.is_ok_and(|messages| messages.len() == TRIAL_MESSAGES);
        self.record("list_messages", started, succeeded);
    }

    /// `None` if the step failed.
    async fn command(&mut self, name: &'static str, action: Action) -> Option<Outcome> {
        let started = Instant::now();
        let outcome = self.node.execute(self.queue.clone(), action).await.ok();
        let outcome = outcome
            .filter(|outcome| !matches!(outcome, Outcome::Refused(_) | Outcome::Claimed(None)));
        self.record(name, started, outcome.is_some());
        outcome
    }

    fn record(&mut self, name: &'static str, started: Instant, succeeded: bool) {
        self.steps.push(TrialStep {
            name,
            succeeded,
            elapsed: started.elapsed(),
        });
    }
}
