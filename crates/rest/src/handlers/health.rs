//! Whether the node runs, can serve and can do each operation, and its metrics.

use std::collections::BTreeMap;

use http::{HeaderValue, StatusCode};
use serde::Serialize;

use crate::call::Call;
use crate::error::ApiResult;
use crate::render::reply::{self, Content, Response};

const PROMETHEUS_TEXT: HeaderValue =
    HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");

#[derive(Serialize)]
struct Status {
    status: &'static str,
}

#[derive(Serialize)]
struct Health {
    operation_status: BTreeMap<&'static str, OperationStatus>,
    storage_reachable: bool,
}

#[derive(Serialize)]
struct OperationStatus {
    /// Zaqar points to a line of its log here. Always null.
    r#ref: (),
    seconds: f64,
    succeeded: bool,
}

pub(super) fn liveness() -> Response {
    reply::json(StatusCode::OK, &Status { status: "alive" })
}

pub(super) async fn readiness(call: &Call<'_>) -> ApiResult {
    call.caller.readiness().await?;
    Ok(reply::json(StatusCode::OK, &Status { status: "ready" }))
}

pub(super) async fn ping(call: &Call<'_>) -> ApiResult {
    call.caller.readiness().await?;
    Ok(reply::no_content())
}

pub(super) async fn trial(call: &Call<'_>) -> ApiResult {
    let report = call.caller.health_trial().await?;

    let mut operation_status = BTreeMap::new();
    for step in report.steps {
        let status = OperationStatus {
            r#ref: (),
            seconds: step.elapsed.as_secs_f64(),
            succeeded: step.succeeded,
        };
        operation_status.insert(step.name, status);
    }
    Ok(reply::json(
        StatusCode::OK,
        &Health {
            operation_status,
            storage_reachable: report.is_ready,
        },
    ))
}

pub(super) async fn metrics(call: &Call<'_>) -> ApiResult {
    let queues_max = call.app.settings.http.max_metric_queues as usize;
    let text = call.caller.metrics(queues_max).await?;
    Ok(reply::typed(
        StatusCode::OK,
        PROMETHEUS_TEXT,
        Content::Whole(text.into()),
    ))
}
