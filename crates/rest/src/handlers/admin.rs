//! Running the cluster.

use axum::body::Body;
use http::{HeaderValue, StatusCode};
use quorate_cluster::NodeId;
use quorate_service::excerpt;
use serde::Serialize;

use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::render::reply::{self, Content, Response};

const ARCHIVE: HeaderValue = HeaderValue::from_static("application/octet-stream");

#[derive(Serialize)]
struct CatchingUp {
    entries_behind: u64,
}

pub(super) fn status(call: &Call<'_>) -> ApiResult {
    Ok(reply::json(StatusCode::OK, &call.caller.cluster_status()?))
}

pub(super) async fn add_node(call: &Call<'_>) -> ApiResult {
    let address = call.json(r#"{"address": "node4:9888"}"#, |document| {
        let fields = document.object("the body")?;
        fields.require("address", "the body")?.string("address")
    })?;
    let id = node_id(&call.item)?;
    Ok(changed(call.caller.add_node(id, address).await?))
}

pub(super) async fn remove_node(call: &Call<'_>) -> ApiResult {
    let id = node_id(&call.item)?;
    Ok(changed(call.caller.remove_node(id).await?))
}

pub(super) async fn transfer_leader(call: &Call<'_>) -> ApiResult {
    let to = call.optional_json(|document| {
        let id = document.object("the body")?.get("node_id");
        id.map(|id| node_id(id.text())).transpose()
    })?;
    Ok(changed(call.caller.transfer_leader(to.flatten()).await?))
}

pub(super) async fn backup(call: &Call<'_>) -> ApiResult {
    let archive = Body::from_stream(call.caller.backup().await?);
    Ok(reply::typed(
        StatusCode::OK,
        ARCHIVE,
        Content::Stream(archive),
    ))
}

pub(super) async fn state_hash(call: &Call<'_>) -> ApiResult {
    Ok(reply::json(
        StatusCode::OK,
        &call.caller.state_hash().await?,
    ))
}

fn changed(entries_behind: Option<u64>) -> Response {
    match entries_behind {
        Some(entries_behind) => reply::json(StatusCode::ACCEPTED, &CatchingUp { entries_behind }),
        None => reply::no_content(),
    }
}

fn node_id(text: &str) -> ApiResult<NodeId> {
    match text.parse() {
        Ok(id) if id > 0 => Ok(id),
        _ => Err(ApiError::invalid(format!(
            "the node id is {:?}, but must be a whole number above 0",
            excerpt(text)
        ))),
    }
}
