//! What is recorded of a request: its line in the log, and its count in the metrics.
//!
//! The log leaves out what may be secret: the query, parts of the path, and the description of a
//! refusal, which can quote the request.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use http::StatusCode;
use http::request::Parts;
use prometheus::{HistogramVec, register_histogram_vec};
use quorate_auth::Principal;
use quorate_service::{Operation, excerpt};
use tracing::field::display;

use crate::settings::RequestLog;

const LOGGED_PATH_BYTES_MAX: usize = 512;
/// What a filter in `--log-level` calls the request log. It names no module, and stays as it is so
/// that operators' filters keep working.
const REQUEST_LOG: &str = "quorate_rest::service";
/// Admin actions are logged under this, which no filter is meant to turn off.
const AUDIT_LOG: &str = "audit";

const DURATION_BOUNDS_S: [f64; 14] = [
    0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 60.0,
];

static REQUESTS: LazyLock<HistogramVec> = LazyLock::new(|| {
    register_histogram_vec!(
        "quorate_http_request_duration_seconds",
        "Time to answer a request. Its count is the number of requests.",
        &["route", "method", "status"],
        DURATION_BOUNDS_S.into()
    )
    .expect("registered once")
});

/// What a protocol has made of a request's method and path.
pub struct Route<'a> {
    /// `None` if the protocol has no such operation.
    pub operation: Option<Operation>,
    /// The label in the metrics. It must come from a fixed table, so that clients cannot make up
    /// series.
    pub label: &'a str,
    /// Gives the start of a path, up to anything in it that is secret.
    pub without_secrets: fn(&str) -> &str,
}

pub(crate) struct Record<'a> {
    pub id: String,
    pub request: &'a Parts,
    pub route: Route<'a>,
    /// What was asked for, where the path does not say.
    pub action: Option<&'static str>,
    started: Instant,
}

impl<'a> Record<'a> {
    pub fn begin(request: &'a Parts, route: Route<'a>) -> Self {
        let uuid = uuid::Builder::from_random_bytes(rand::random()).into_uuid();
        Self {
            id: format!("req-{uuid}"),
            request,
            route,
            action: None,
            started: Instant::now(),
        }
    }

    /// An admin action is logged as it begins too. If its client hangs up, the action may go
    /// through and the request never reach its end.
    pub fn audit_start(&self, principal: Option<&Principal>) {
        if !self.is_audited() {
            return;
        }
        let request_id = display(&self.id);
        let method = self.method();
        let path = self.path();
        let by = admin_name(principal);
        tracing::info!(target: AUDIT_LOG, request_id, method, path, by, "admin action begins");
    }

    pub fn end(
        &self,
        wanted: RequestLog,
        status: StatusCode,
        principal: Option<&Principal>,
        error: Option<&str>,
    ) {
        let elapsed = self.started.elapsed();
        self.count(status, elapsed);

        // A stranger who is turned away has done nothing to audit.
        let is_audited = self.is_audited() && status != StatusCode::UNAUTHORIZED;
        if !is_audited && !self.is_wanted(wanted, status) {
            return;
        }

        let request_id = display(&self.id);
        let method = self.method();
        let path = self.path();
        let status = status.as_u16();
        let elapsed_ms = elapsed.as_millis() as u64;
        if is_audited {
            let by = admin_name(principal);
            tracing::info!(
                target: AUDIT_LOG,
                request_id, method, path, status, elapsed_ms, by, error,
                "admin action"
            );
        } else {
            let by = principal.map(Principal::name);
            let action = self.action;
            tracing::info!(
                target: REQUEST_LOG,
                request_id, method, path, action, status, elapsed_ms, by, error,
                "request"
            );
        }
    }

    fn count(&self, status: StatusCode, elapsed: Duration) {
        let labels = match self.route.operation {
            Some(_) => [
                self.route.label,
                self.request.method.as_str(),
                status.as_str(),
            ],
            None => ["none", "other", status.as_str()],
        };
        REQUESTS
            .with_label_values(&labels)
            .observe(elapsed.as_secs_f64());
    }

    fn is_audited(&self) -> bool {
        self.route.operation.is_some_and(Operation::is_audited)
    }

    fn is_wanted(&self, wanted: RequestLog, status: StatusCode) -> bool {
        // A balancer asks for readiness all the time, and a no is an ordinary answer.
        let is_readiness = self.route.operation == Some(Operation::Readiness);
        match wanted {
            RequestLog::All => true,
            RequestLog::Errors => status.as_u16() >= 400 && !is_readiness,
            RequestLog::None => false,
        }
    }

    fn method(&self) -> String {
        excerpt(self.request.method.as_str())
    }

    fn path(&self) -> &str {
        let path = (self.route.without_secrets)(self.request.uri.path());
        &path[..path.floor_char_boundary(LOGGED_PATH_BYTES_MAX)]
    }
}

fn admin_name(principal: Option<&Principal>) -> String {
    principal.map_or_else(|| "a client of an open node".into(), Principal::name)
}
