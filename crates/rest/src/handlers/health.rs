//! Whether the node runs, can serve, and can do each operation.

use std::time::Instant;

use bytes::Bytes;
use http::StatusCode;
use quorate_cluster::Node;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::*;
use quorate_state_machine::{INTERNAL_PROJECT, Listing, Marker, Outcome};
use serde_json::{Map, Value, json};

use crate::call::Call;
use crate::error::ApiResult;
use crate::reply::{self, Response};

const TRIAL_TTL_S: u32 = 60;

pub(super) fn liveness() -> Response {
    reply::json(StatusCode::OK, &json!({"status": "alive"}))
}

pub(super) async fn readiness(call: &Call<'_>) -> ApiResult {
    call.node.readiness().await?;
    Ok(reply::json(StatusCode::OK, &json!({"status": "ready"})))
}

pub(super) async fn ping(call: &Call<'_>) -> ApiResult {
    call.node.readiness().await?;
    Ok(reply::no_content())
}

/// Takes two messages through their life on a queue of its own, and times each step.
pub(super) async fn trial(call: &Call<'_>) -> ApiResult {
    // Not the caller's, whose quota is not meant for this.
    let node = &call.app.node;
    let is_reachable = node.readiness().await.is_ok();
    let queue = QueueName {
        project: INTERNAL_PROJECT.into(),
        name: format!("health-{:016x}", rand::random::<u64>()),
    };
    let trial = Trial {
        node: node.clone(),
        queue,
        steps: Map::new(),
    };
    // A task of its own, so that the queue is deleted even if the client hangs up.
    let steps = if is_reachable {
        tokio::spawn(trial.run()).await.unwrap_or_default()
    } else {
        Map::new()
    };
    Ok(reply::json(
        StatusCode::OK,
        &json!({"storage_reachable": is_reachable, "operation_status": steps}),
    ))
}

struct Trial {
    node: Node,
    queue: QueueName,
    steps: Map<String, Value>,
}

impl Trial {
    async fn run(mut self) -> Map<String, Value> {
        self.command("create_queue", Action::CreateQueue(CreateQueue::default()))
            .await;
        let message = NewMessage {
            body: Bytes::from_static(b"null"),
            ..NewMessage::default()
        };
        let post = Post {
            messages: vec![message; 2],
            default_ttl_s: TRIAL_TTL_S,
            ..Post::default()
        };
        let ids = match self.command("post_messages", Action::Post(post)).await {
            Some(Outcome::Posted(ids)) => ids.into_iter().map(|id| id.0).collect(),
            _ => Vec::new(),
        };
        let claim = Claim {
            limit: 1,
            ttl_s: TRIAL_TTL_S,
            message_ttl_max_s: TRIAL_TTL_S,
            ..Claim::default()
        };
        let claim = match self.command("claim_messages", Action::Claim(claim)).await {
            Some(Outcome::Claimed(Some(claim))) => Some(claim.id),
            _ => None,
        };
        let listing = Listing {
            after: Marker::Position(0),
            limit: 2,
            hidden_client: None,
            include_claimed: true,
            include_delayed: false,
        };
        let (started, listed) = (
            Instant::now(),
            self.node.list_messages(&self.queue, listing).await,
        );
        self.record(
            "list_messages",
            started,
            listed.is_ok_and(|messages| messages.len() == 2),
        );
        let held = Delete {
            ids: ids.iter().copied().take(1).collect(),
            guard: Guard::HeldByClaims.into(),
            claims: Vec::from_iter(claim),
        };
        self.command("delete_messages", Action::Delete(held)).await;
        self.command(
            "delete_claim",
            Action::Release(Release {
                claim,
                ..Release::default()
            }),
        )
        .await;
        self.command(
            "bulk_delete_messages",
            Action::Delete(Delete {
                ids,
                ..Delete::default()
            }),
        )
        .await;
        self.command("delete_queue", Action::DeleteQueue(DeleteQueue {}))
            .await;
        self.steps
    }

    async fn command(&mut self, name: &str, action: Action) -> Option<Outcome> {
        let (started, outcome) = (
            Instant::now(),
            self.node.execute(self.queue.clone(), action).await,
        );
        let outcome = outcome
            .ok()
            .filter(|outcome| !matches!(outcome, Outcome::Refused(_) | Outcome::Claimed(None)));
        self.record(name, started, outcome.is_some());
        outcome
    }

    fn record(&mut self, name: &str, started: Instant, succeeded: bool) {
        self.steps.insert(
            name.into(),
            json!({"succeeded": succeeded, "seconds": started.elapsed().as_secs_f64(), "ref": null}),
        );
    }
}
