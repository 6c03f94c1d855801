//! Running the cluster.

use std::time::Duration;

use axum::body::Body;
use http::{HeaderValue, StatusCode};
use quorate_cluster::{Change, ChangeResult, NodeId, check_peer_address};
use serde_json::json;
use tokio::sync::OwnedSemaphorePermit;

use crate::call::Call;
use crate::capacity::by_deadline;
use crate::error::{ApiError, ApiResult, excerpt};
use crate::reply::{self, Content};

/// Longer than a health trial takes on a node that works.
const ABANDONED_TURN_TIME: Duration = Duration::from_millis(500);

/// Runs one of the few reports that may be under way at once. They cost far more than their
/// requests do.
pub(super) async fn in_turn(call: &Call<'_>, report: impl Future<Output = ApiResult>) -> ApiResult {
    let capacity = &call.app.capacity;
    let room = call.node.reply_budget().room_for(call.account());
    let mut turn = Turn(Some(
        by_deadline(
            call.room_deadline,
            capacity.admin_turns.take_when(call.account(), room),
        )
        .await?,
    ));

    let result = report.await;
    turn.0 = None;
    result
}

/// Some of a report's work goes on after its client has hung up, so the turn of such a client is
/// kept for a while.
struct Turn(Option<OwnedSemaphorePermit>);

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some(turn) = self.0.take() {
            tokio::spawn(async move {
                tokio::time::sleep(ABANDONED_TURN_TIME).await;
                drop(turn);
            });
        }
    }
}

fn node_id(text: &str) -> ApiResult<NodeId> {
    let id = text.parse().ok().filter(|&id| id > 0);
    id.ok_or_else(|| {
        ApiError::invalid(format!(
            "the node id is {:?}, but must be a whole number above 0",
            excerpt(text)
        ))
    })
}

async fn change(call: &Call<'_>, change: Change) -> ApiResult {
    match call.node.change_cluster(change).await? {
        ChangeResult::Done => Ok(reply::no_content()),
        ChangeResult::CatchingUp { entries_behind } => Ok(reply::json(
            StatusCode::ACCEPTED,
            &json!({"entries_behind": entries_behind}),
        )),
        ChangeResult::Refused(reason) => Err(ApiError::conflict(reason)),
    }
}

pub(super) async fn add_node(call: &Call<'_>) -> ApiResult {
    let example = r#"{"address": "node4:9888"}"#;
    let address = call.json(example, |document| {
        document
            .object("the body")?
            .require("address", "the body")?
            .string("address")
    })?;
    check_peer_address(&address)
        .map_err(|problem| ApiError::invalid(format!("address: {}", excerpt(&problem))))?;
    change(call, Change::Add(node_id(&call.item)?, address)).await
}

pub(super) async fn remove_node(call: &Call<'_>) -> ApiResult {
    change(call, Change::Remove(node_id(&call.item)?)).await
}

pub(super) async fn transfer_leader(call: &Call<'_>) -> ApiResult {
    let to = call.optional_json(|document| {
        document
            .object("the body")?
            .get("node_id")
            .map(|id| node_id(id.text()))
            .transpose()
    })?;
    change(call, Change::TransferLeader(to.flatten())).await
}

pub(super) async fn backup(call: &Call<'_>) -> ApiResult {
    let archive = Body::from_stream(call.node.backup().await?);
    Ok(reply::typed(
        StatusCode::OK,
        HeaderValue::from_static("application/octet-stream"),
        Content::Stream(archive),
    ))
}

pub(super) async fn state_hash(call: &Call<'_>) -> ApiResult {
    Ok(reply::json(StatusCode::OK, &call.node.state_hash().await?))
}
