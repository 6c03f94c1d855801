//! What is recorded of a request: its line in the log, and its count in the metrics.
//!
//! The log leaves out what may be secret: the query, parts of the path, and what the description
//! of a refusal quotes from the request.

use std::net::IpAddr;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use http::StatusCode;
use http::request::Parts;
use prometheus::{HistogramVec, register_histogram_vec};
use quorate_auth::Principal;
use quorate_service::{AUDIT_LOG, Operation, excerpt};
use tracing::field::display;

use crate::client_address::ClientAddress;
use crate::port::Port;
use crate::settings::{HttpSettings, RequestLog};

const LOGGED_TEXT_BYTES_MAX: usize = 512;
/// What a filter in `--log-level` calls the request log. It names no module, and stays as it is so
/// that operators' filters keep working.
const REQUEST_LOG: &str = "quorate_rest::service";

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

/// What a protocol has learned of a request by its end.
pub struct Ending<'a> {
    pub principal: Option<&'a Principal>,
    /// Whose budget the reply counts in. Empty if the request has no project, or did not get as
    /// far.
    pub project: &'a str,
    /// For the log, so it must not quote the request.
    pub error: Option<&'a str>,
    /// Why the request was refused, where `error` gives only the kind. It must hold no secret.
    pub cause: Option<&'a str>,
}

pub(crate) struct Record<'a> {
    port: &'a Port,
    pub id: String,
    pub request: &'a Parts,
    pub route: Route<'a>,
    /// What was asked for, where the path does not say.
    pub action: Option<&'static str>,
    /// Whether its path is one by which an admin acts in any project.
    pub is_admin_in_project: bool,
    /// What an audited action on a queue acts on.
    pub project: Option<String>,
    pub queue: Option<String>,
    started: Instant,
}

impl<'a> Record<'a> {
    pub fn begin(port: &'a Port, request: &'a Parts, route: Route<'a>) -> Self {
        let uuid = uuid::Builder::from_random_bytes(rand::random()).into_uuid();
        Self {
            port,
            id: format!("req-{uuid}"),
            request,
            route,
            action: None,
            is_admin_in_project: false,
            project: None,
            queue: None,
            started: Instant::now(),
        }
    }

    /// An audited action is logged as it begins too. If its client hangs up, the action may go
    /// through and the request never reach its end.
    pub fn audit_start(&self, principal: Option<&Principal>) {
        let Some(kind) = self.audit_kind() else {
            return;
        };
        let request_id = display(&self.id);
        let client = self.client().map(|address| display(address.client));
        let method = self.method();
        let path = self.path();
        let action = self.audited_action();
        let project = self.project.as_deref();
        let queue = self.queue.as_deref();
        let by = caller_name(principal);
        tracing::info!(
            target: AUDIT_LOG,
            request_id, client, method, path, action, project, queue, by,
            "{kind} action begins"
        );
    }

    pub fn end(&self, status: StatusCode, ending: &Ending<'_>) {
        let elapsed = self.started.elapsed();
        self.count(status, elapsed);

        // A stranger who is turned away has done nothing to audit.
        let principal = ending.principal;
        let is_stranger = principal.is_none() && !self.port.service.is_open();
        let audit_kind = self.audit_kind().filter(|_| !is_stranger);
        if audit_kind.is_none() && !self.is_wanted(status) {
            return;
        }

        let request_id = display(&self.id);
        let address = self.client();
        let client = address.map(|address| display(address.client));
        let proxy = address.and_then(|address| address.proxy).map(display);
        let method = self.method();
        let path = self.path();
        let status = status.as_u16();
        let elapsed_ms = elapsed.as_millis() as u64;
        let error = ending.error;
        let cause = ending.cause.map(cut_short);
        if let Some(kind) = audit_kind {
            let action = self.audited_action();
            let project = self.project.as_deref();
            let queue = self.queue.as_deref();
            let by = caller_name(principal);
            tracing::info!(
                target: AUDIT_LOG,
                request_id, client, proxy, method, path, action, project, queue, status, elapsed_ms,
                by, error, cause,
                "{kind} action"
            );
        } else {
            let action = self.action;
            let by = principal.map(Principal::name);
            tracing::info!(
                target: REQUEST_LOG,
                request_id, client, proxy, method, path, action, status, elapsed_ms, by, error,
                cause,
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

    /// The first word of its lines in the audit log, if it gets any.
    fn audit_kind(&self) -> Option<&'static str> {
        match self.route.operation? {
            operation if operation.is_audited() => Some("admin"),
            operation if self.is_admin_in_project => {
                operation.is_audited_in_named_project().then_some("admin")
            }
            operation if operation.is_audited_on_queue() => Some("queue"),
            _ => None,
        }
    }

    /// Whether it gets lines in the audit log that name its project and queue.
    pub fn is_audited_on_queue(&self) -> bool {
        self.audit_kind().is_some() && !self.route.operation.is_some_and(Operation::is_audited)
    }

    /// The path cannot be relied on to say, since it is cut at whatever looks like a secret.
    fn audited_action(&self) -> Option<String> {
        match self.action {
            Some(action) => Some(action.to_owned()),
            None => Some(format!("{:?}", self.route.operation?)),
        }
    }

    fn is_wanted(&self, status: StatusCode) -> bool {
        // A balancer asks for readiness all the time, and a no is an ordinary answer.
        let is_readiness = self.route.operation == Some(Operation::Readiness);
        match self.port.settings.log_requests {
            RequestLog::All => true,
            RequestLog::Errors => status.as_u16() >= 400 && !is_readiness,
            RequestLog::None => false,
        }
    }

    fn method(&self) -> String {
        excerpt(self.request.method.as_str())
    }

    fn path(&self) -> &str {
        cut_short((self.route.without_secrets)(self.request.uri.path()))
    }

    fn client(&self) -> Option<ClientAddress> {
        ClientAddress::of(self.request, &self.port.settings.trusted_proxies)
    }
}

/// For the error that ended a connection. hyper itself refuses a head that is malformed or too
/// long, so no protocol sees that request.
pub(crate) fn log_unreadable_request(
    settings: &HttpSettings,
    client: IpAddr,
    error: &hyper::Error,
) {
    if error.is_parse() && settings.log_requests != RequestLog::None {
        let cause = error.to_string();
        tracing::info!(target: REQUEST_LOG, %client, cause, "unreadable request");
    }
}

/// A description without what it has in double quotes, which is how it repeats a client's text.
pub fn without_quotations(description: &str) -> String {
    let Some((before, rest)) = description.split_once('"') else {
        return description.to_owned();
    };
    // A quotation that was cut short, or that has an escaped quote, may have no clear end.
    let has_clear_end = rest.matches('"').count() % 2 == 1 && !rest.contains("\\\"");
    match rest.rsplit_once('"') {
        Some((_, after)) if has_clear_end => format!("{before}[...]{after}"),
        _ => format!("{before}[...]"),
    }
}

fn cut_short(text: &str) -> &str {
    &text[..text.floor_char_boundary(LOGGED_TEXT_BYTES_MAX)]
}

fn caller_name(principal: Option<&Principal>) -> String {
    principal.map_or_else(|| "a client of an open node".into(), Principal::name)
}
