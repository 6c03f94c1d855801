//! What happens to every request: routing, the common checks, and the headers and log line of its reply.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::Request;
use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use http::header::{ACCEPT, ALLOW, CONNECTION, CONTENT_ENCODING, CONTENT_LOCATION, VARY, X_CONTENT_TYPE_OPTIONS};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, StatusCode};
use quorate_cluster::{Node, Unavailable};
use tokio::sync::Semaphore;

use crate::call::{Call, PathVariables};
use crate::error::{ApiError, ApiResult, excerpt};
use crate::input::body::{self, BodyLimits};
use crate::input::headers;
use crate::reply::{self, Content, Response};
use crate::routes::{NOT_PROJECTS, Operation, Resource, Version, resources};
use crate::settings::RequestLog;
use crate::{Settings, cors, handlers};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-openstack-request-id");
/// Anything smaller fits in one packet as it is.
const GZIP_BYTES_MIN: usize = 1024;
/// A reply above this is compressed off the async workers, and charged to the budget until it is sent.
const LARGE_REPLY_BYTES: usize = 64 << 10;

pub(crate) struct App {
    pub node: Node,
    pub settings: Settings,
    request_budget: Semaphore,
    unsent_bytes: Arc<AtomicUsize>,
}

impl App {
    pub fn new(node: Node, settings: Settings) -> Self {
        let request_budget = Semaphore::new(settings.http.max_buffered_bytes as usize);
        Self { node, settings, request_budget, unsent_bytes: Arc::default() }
    }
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
    let mut body_is_read = body.is_end_stream();
    let result = run(app, resource, &request, &mut body, &mut body_is_read).await;
    log(app, &id, &request, &result, started);

    let mut response = reply::with_header(result.unwrap_or_else(|error| error.to_response()), REQUEST_ID, id);
    let is_v1_read = resource.is_some_and(|resource| resource.version == Some(Version::V1))
        && matches!(request.method, Method::GET | Method::HEAD);
    if let Some(target) = request.uri.path_and_query().filter(|_| is_v1_read && response.status().is_success()) {
        response = reply::with_header(response, CONTENT_LOCATION, target.to_string());
    }
    // Told in time, a client does not send its next request into a connection that is about to close.
    if request.version <= http::Version::HTTP_11 && (!body_is_read || app.node.is_stopping()) {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    cors::add_headers(&app.settings.http.cors_origins, &request, response.headers_mut());
    encode(app, &request, response).await
}

async fn run(
    app: &App,
    resource: Option<&Resource>,
    request: &Parts,
    body: &mut Body,
    body_is_read: &mut bool,
) -> ApiResult {
    let no_route = || ApiError::not_found(format!("there is no route {:?}", excerpt(request.uri.path())));
    let resource = resource.ok_or_else(no_route)?;
    let path = PathVariables::of(resource, request.uri.path());
    if path.project.is_some_and(|project| project.is_empty() || NOT_PROJECTS.contains(&project)) {
        return Err(no_route());
    }
    let Some(operation) = resource.operation(&request.method) else {
        let problem = format!("this route takes {}, not {}", resource.allow(), excerpt(request.method.as_str()));
        let response = match request.method {
            Method::OPTIONS => reply::empty(StatusCode::OK),
            _ => ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "Method not allowed", problem).to_response(),
        };
        return Ok(reply::with_header(response, ALLOW, resource.allow()));
    };
    let (limits, http) = (&app.settings.limits, &app.settings.http);
    let bytes_max =
        if operation == Operation::PostMessages { limits.max_post_bytes } else { limits.max_metadata_bytes };
    let time_max = Duration::from_secs(http.client_timeout.into());
    let bytes = body::read(
        body,
        &request.headers,
        BodyLimits { bytes_max: bytes_max.into(), time_max, budget: &app.request_budget },
    )
    .await?;
    *body_is_read = true;

    if resource.version.is_some() {
        check_accept(request, operation)?;
    }
    let call = Call { body: bytes, ..Call::new(app, request, resource.version, operation, path)? };
    if operation.may_reply_at_length() && app.unsent_bytes.load(Relaxed) > http.max_buffered_bytes as usize {
        return Err(Unavailable::Overloaded.into());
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

/// Leaves out the query, which can hold a claim's id, and an error's description, which can quote the request.
fn log(app: &App, id: &str, request: &Parts, result: &ApiResult, started: Instant) {
    let status = result.as_ref().map_or_else(|error| error.status, Response::status);
    let is_wanted = match app.settings.http.log_requests {
        RequestLog::All => true,
        RequestLog::Errors => status.as_u16() >= 400 && request.uri.path() != "/readyz",
        RequestLog::None => false,
    };
    if is_wanted {
        let error =
            result.as_ref().err().map(|error| if status.is_server_error() { &error.description } else { error.title });
        let (method, path) = (request.method.as_str(), request.uri.path());
        let path = path.split_once("/claims/").map_or(path, |(before, _)| &path[..before.len() + "/claims/".len()]);
        let (status, elapsed_ms) = (status.as_u16(), started.elapsed().as_millis() as u64);
        tracing::info!(request_id = %id, method = excerpt(method), path = &path[..path.floor_char_boundary(512)], status, elapsed_ms, error, "request");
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
        bytes = Unsent::charge(bytes, &app.unsent_bytes);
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
                bytes = if is_large { Unsent::charge(zipped, &app.unsent_bytes) } else { zipped };
            }
        }
    }
    http::Response::from_parts(head, bytes.into())
}

fn gzip(plain: &[u8]) -> Option<Bytes> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(plain).and_then(|()| encoder.finish()).ok().map(Bytes::from)
}

/// A reply that counts against the budget until the connection lets go of it.
struct Unsent(Bytes, Arc<AtomicUsize>);

impl Unsent {
    fn charge(bytes: Bytes, total: &Arc<AtomicUsize>) -> Bytes {
        total.fetch_add(bytes.len(), Relaxed);
        Bytes::from_owner(Self(bytes, total.clone()))
    }
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Unsent {
    fn drop(&mut self) {
        self.1.fetch_sub(self.0.len(), Relaxed);
    }
}
