//! Running the cluster.

use axum::body::Body;
use http::{HeaderValue, StatusCode};
use quorate_cluster::{Change, ChangeResult, NodeId, check_peer_address};
use serde_json::json;

use crate::call::Call;
use crate::error::{ApiError, ApiResult, excerpt};
use crate::reply::{self, Content};

fn node_id(text: &str) -> ApiResult<NodeId> {
    let id = text.parse().ok().filter(|&id| id > 0);
    id.ok_or_else(|| {
        ApiError::invalid(format!("the node id is {:?}, but must be a whole number above 0", excerpt(text)))
    })
}

async fn change(call: &Call<'_>, change: Change) -> ApiResult {
    match call.node.change_cluster(change).await? {
        ChangeResult::Done => Ok(reply::no_content()),
        ChangeResult::CatchingUp { entries_behind } => {
            Ok(reply::json(StatusCode::ACCEPTED, &json!({"entries_behind": entries_behind})))
        }
        ChangeResult::Refused(reason) => Err(ApiError::conflict(reason)),
    }
}

pub(super) async fn add_node(call: &Call<'_>) -> ApiResult {
    let example = r#"{"address": "node4:9888"}"#;
    let address =
        call.json(example, |document| document.object("the body")?.require("address", "the body")?.string("address"))?;
    check_peer_address(&address).map_err(|problem| ApiError::invalid(format!("address: {}", excerpt(&problem))))?;
    change(call, Change::Add(node_id(&call.item)?, address)).await
}

pub(super) async fn remove_node(call: &Call<'_>) -> ApiResult {
    change(call, Change::Remove(node_id(&call.item)?)).await
}

pub(super) async fn transfer_leader(call: &Call<'_>) -> ApiResult {
    let to = call.optional_json(|document| {
        document.object("the body")?.get("node_id").map(|id| node_id(id.text())).transpose()
    })?;
    change(call, Change::TransferLeader(to.flatten())).await
}

pub(super) async fn backup(call: &Call<'_>) -> ApiResult {
    let archive = Body::from_stream(call.node.backup().await?);
    Ok(reply::typed(StatusCode::OK, HeaderValue::from_static("application/octet-stream"), Content::Stream(archive)))
}

pub(super) async fn state_hash(call: &Call<'_>) -> ApiResult {
    Ok(reply::json(StatusCode::OK, &call.node.state_hash().await?))
}
