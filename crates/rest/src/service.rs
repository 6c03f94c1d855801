//! What happens to every request: routing, the common checks, and the headers and log line of its reply.

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::Request;
use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use http::header::{
    ACCEPT, ALLOW, CONNECTION, CONTENT_ENCODING, CONTENT_LOCATION, VARY, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, StatusCode};
use quorate_auth::signing::Signer;
use quorate_auth::{Authenticator, Keyring, Permission, Principal};
use quorate_cluster::Node;
use quorate_tls::ApiTls;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::call::{Call, PathVariables};
use crate::error::{ApiError, ApiResult, excerpt};
use crate::input::body::{self, BodyLimits};
use crate::input::headers;
use crate::rate_limit::RateLimiter;
use crate::reply::{self, Content, Response};
use crate::routes::{NOT_PROJECTS, Operation, Resource, Version, resources};
use crate::server::{Anonymous, LongReply};
use crate::settings::RequestLog;
use crate::{Settings, access, cors, handlers, metrics};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-openstack-request-id");
/// Anything smaller fits in one packet as it is.
const GZIP_BYTES_MIN: usize = 1024;
/// A reply above this is compressed off the async workers, and charged to the budget until it is sent.
const LARGE_REPLY_BYTES: usize = 64 << 10;
const LOGGED_PATH_BYTES_MAX: usize = 512;

/// A node's credentials and keys.
pub struct Security {
    /// `None` for an open node.
    pub authenticator: Option<Authenticator>,
    pub signer: Arc<Signer>,
    pub keyring: Arc<Keyring>,
    pub tls: Option<ApiTls>,
    pub is_on_loopback: bool,
}

pub(crate) struct App {
    pub node: Node,
    pub settings: Settings,
    pub security: Security,
    /// Cancelled when the API is to close.
    pub stop: CancellationToken,
    request_budget: Semaphore,
    rate_limiter: Option<RateLimiter>,
}

impl App {
    pub fn new(node: Node, settings: Settings, security: Security, stop: CancellationToken) -> Self {
        let request_budget = Semaphore::new(settings.http.max_buffered_bytes as usize);
        Self {
            node,
            rate_limiter: RateLimiter::new(settings.projects.project_max_rate),
            settings,
            security,
            stop,
            request_budget,
        }
    }
}

/// What the end of a request needs to know of how far it got.
struct Trace {
    id: String,
    operation: Option<Operation>,
    principal: Option<Principal>,
    body_is_read: bool,
}

pub(crate) fn router(app: &Arc<App>) -> Router {
    let handler = |resource: Option<Arc<Resource>>| {
        let app = app.clone();
        async move |request: Request| answer(&app, resource.as_deref(), request).await
    };
    let mut router = Router::new();
    for resource in resources().into_iter().map(Arc::new) {
        let paths = [resource.path.clone(), format!("{}/", resource.path)];
        for path in paths.iter().filter(|path| *path != "//") {
            router = router.route(path, axum::routing::any(handler(Some(resource.clone()))));
        }
    }
    router.fallback(handler(None)).with_state(())
}

async fn answer(app: &App, resource: Option<&Resource>, request: Request) -> http::Response<Body> {
    let (started, (request, mut body)) = (Instant::now(), request.into_parts());
    let id = format!("req-{}", uuid::Builder::from_random_bytes(rand::random()).as_uuid());
    let path = resource.map(|resource| PathVariables::of(resource, request.uri.path())).unwrap_or_default();
    let resource =
        resource.filter(|_| !path.project.is_some_and(|project| project.is_empty() || NOT_PROJECTS.contains(&project)));
    let operation = resource.and_then(|resource| resource.operation(&request.method));
    let mut trace = Trace { id, operation, principal: None, body_is_read: body.is_end_stream() };
    let result = run(app, resource, path, &request, &mut body, &mut trace).await;
    let (status, elapsed) = (result.as_ref().map_or_else(|error| error.status, Response::status), started.elapsed());
    log(app, &request, &trace, Some((status, elapsed)), result.as_ref().err());
    let (route, method) = resource
        .filter(|_| operation.is_some())
        .map_or(("none", "other"), |resource| (&resource.path, request.method.as_str()));
    metrics::count_request(route, method, status, elapsed);

    let mut response = reply::with_header(result.unwrap_or_else(|error| error.to_response()), REQUEST_ID, trace.id);
    if app.security.authenticator.is_some() && trace.principal.is_none() {
        response.extensions_mut().insert(Anonymous);
    }
    if response.status() == StatusCode::UNAUTHORIZED {
        response = reply::with_header(response, WWW_AUTHENTICATE, access::challenge(app));
    }
    let is_v1_read = resource.is_some_and(|resource| resource.version == Some(Version::V1))
        && matches!(request.method, Method::GET | Method::HEAD);
    if let Some(target) = request.uri.path_and_query().filter(|_| is_v1_read && response.status().is_success()) {
        response = reply::with_header(response, CONTENT_LOCATION, target.to_string());
    }
    // Told in time, a client does not send its next request into a connection that is about to close.
    if request.version <= http::Version::HTTP_11 && (!trace.body_is_read || app.node.is_stopping()) {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    cors::add_headers(&app.settings.http.cors_origins, &request, response.headers_mut());
    encode(app, &request, response).await
}

async fn run(
    app: &App,
    resource: Option<&Resource>,
    path: PathVariables<'_>,
    request: &Parts,
    body: &mut Body,
    trace: &mut Trace,
) -> ApiResult {
    trace.principal = access::admit(app, request, trace.operation).await?;
    let resource =
        resource.ok_or_else(|| ApiError::not_found(format!("there is no route {:?}", excerpt(request.uri.path()))))?;
    let Some(operation) = trace.operation else {
        let problem = format!("this route takes {}, not {}", resource.allow(), excerpt(request.method.as_str()));
        let response = match request.method {
            Method::OPTIONS => reply::empty(StatusCode::OK),
            _ => ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "Method not allowed", problem).to_response(),
        };
        return Ok(reply::with_header(response, ALLOW, resource.allow()));
    };
    trace.principal.iter().try_for_each(|principal| access::authorize(principal, operation))?;
    // If the client hangs up, the action may go through and this request never reach its end.
    if operation.is_audited() {
        log(app, request, trace, None, None);
    }
    let (limits, http) = (&app.settings.limits, &app.settings.http);
    let bytes_max =
        if operation == Operation::PostMessages { limits.max_post_bytes } else { limits.max_metadata_bytes };
    let time_max = Duration::from_secs(http.client_timeout.into());
    let mut bytes = Bytes::new();
    // A stranger gets no buffer to hold.
    if operation.permission() != Permission::Nothing {
        bytes = body::read(
            body,
            &request.headers,
            BodyLimits { bytes_max: bytes_max.into(), time_max, budget: &app.request_budget },
        )
        .await?;
        trace.body_is_read = true;
    }

    if resource.version.is_some() {
        check_accept(request, operation)?;
    }
    let call =
        Call { body: bytes, ..Call::new(app, request, trace.principal.as_ref(), resource.version, operation, path)? };
    let limiter = app.rate_limiter.as_ref().filter(|_| resource.version.is_some() && operation != Operation::Ping);
    if limiter.is_some_and(|limiter| !limiter.admits(&call.queue.project, Instant::now())) {
        return Err(ApiError::too_many_requests(app.settings.projects.project_max_rate));
    }
    handlers::run(operation, &call).await
}

fn check_accept(request: &Parts, operation: Operation) -> ApiResult<()> {
    let accepts = |media_type| headers::accepts(&request.headers, media_type);
    if accepts("application/json") || (operation == Operation::Home && accepts("application/json-home")) {
        return Ok(());
    }
    let accept = excerpt(&headers::text(&request.headers, ACCEPT).unwrap_or_default());
    Err(ApiError::new(
        StatusCode::NOT_ACCEPTABLE,
        "Not acceptable",
        format!("Accept is {accept:?}, but must allow application/json"),
    ))
}

/// Leaves out what may be secret: the query, the id of a claim, and a refusal's description, which can quote the request.
fn log(app: &App, request: &Parts, trace: &Trace, end: Option<(StatusCode, Duration)>, error: Option<&ApiError>) {
    let (status, elapsed_ms) = end.map(|(status, elapsed)| (status.as_u16(), elapsed.as_millis() as u64)).unzip();
    let is_audited = trace.operation.is_some_and(Operation::is_audited) && status != Some(401);
    let is_wanted = match app.settings.http.log_requests {
        RequestLog::All => true,
        RequestLog::Errors => status >= Some(400) && trace.operation != Some(Operation::Readiness),
        RequestLog::None => false,
    };
    if !is_wanted && !is_audited {
        return;
    }
    let error = error.map(|error| if error.status.is_server_error() { &error.description } else { error.title });
    let path = request.uri.path();
    let secret_starts =
        [path.find("/claims/").map(|start| start + "/claims/".len()), path.find("/qt_").map(|start| start + 1)];
    let path =
        &path[..path.floor_char_boundary(secret_starts.into_iter().flatten().fold(LOGGED_PATH_BYTES_MAX, usize::min))];
    let by =
        trace.principal.as_ref().map(Principal::name).or_else(|| is_audited.then(|| "a client of an open node".into()));
    let (request_id, method) = (tracing::field::display(&trace.id), excerpt(request.method.as_str()));
    match is_audited {
        true if end.is_none() => tracing::info!(target: "audit", request_id, method, path, by, "admin action begins"),
        true => {
            tracing::info!(target: "audit", request_id, method, path, status, elapsed_ms, by, error, "admin action")
        }
        false => tracing::info!(request_id, method, path, status, elapsed_ms, by, error, "request"),
    }
}

async fn encode(app: &App, request: &Parts, response: Response) -> http::Response<Body> {
    let (mut head, content) = response.into_parts();
    let mut bytes = match content {
        Content::Stream(stream) => return http::Response::from_parts(head, stream),
        Content::Whole(bytes) if bytes.is_empty() => return http::Response::from_parts(head, Body::empty()),
        Content::Whole(bytes) => bytes,
    };
    head.headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    let is_large = bytes.len() > LARGE_REPLY_BYTES;
    if is_large {
        bytes = app.node.reply_budget().charge(bytes);
    }
    if bytes.len() >= GZIP_BYTES_MIN {
        head.headers.append(VARY, HeaderValue::from_static("Accept-Encoding"));
        if headers::accepts_gzip(&request.headers) {
            let plain = bytes.clone();
            let zipped = if is_large {
                tokio::task::spawn_blocking(move || gzip(&plain)).await.ok().flatten()
            } else {
                gzip(&plain)
            };
            if let Some(zipped) = zipped.filter(|zipped| zipped.len() < bytes.len()) {
                head.headers.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
                bytes = if is_large { app.node.reply_budget().charge(zipped) } else { zipped };
            }
        }
    }
    if is_large {
        let held = Arc::new(bytes);
        head.extensions.insert(LongReply(Arc::downgrade(&held)));
        bytes = Bytes::from_owner(Held(held));
    }
    http::Response::from_parts(head, bytes.into())
}

/// Lets the connection see whether its reply is still in memory.
struct Held(Arc<Bytes>);

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

fn gzip(plain: &[u8]) -> Option<Bytes> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(plain).and_then(|()| encoder.finish()).ok().map(Bytes::from)
}
