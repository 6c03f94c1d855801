//! What happens to every request: routing, the common checks, and the headers and log line of its
//! reply.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::Request;
use bytes::Bytes;
use http::header::{ACCEPT, ALLOW, CONNECTION, CONTENT_LOCATION, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, StatusCode};
use quorate_auth::signing::Signer;
use quorate_auth::{Authenticator, Keyring, Permission, Principal};
use quorate_cluster::Node;
use quorate_tls::ApiTls;
use tokio::sync::SemaphorePermit;
use tokio_util::sync::CancellationToken;

use crate::call::{Call, PathVariables};
use crate::capacity::{self, Capacity, NO_PROJECT, SpareConnection};
use crate::encoding::encode;
use crate::error::{ApiError, ApiResult, excerpt};
use crate::input::body::{self, BodyLimits, PARSED_BYTES_PER_BYTE};
use crate::input::headers;
use crate::rate_limit::RateLimiter;
use crate::reply::{self, Response};
use crate::routes::{NOT_PROJECTS, Operation, Resource, Version, resources};
use crate::server::Anonymous;
use crate::settings::RequestLog;
use crate::{Settings, access, cors, handlers, metrics};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-openstack-request-id");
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
    pub capacity: Capacity,
    pub open_api: OnceLock<Bytes>,
    rate_limiter: Option<RateLimiter>,
}

impl App {
    pub fn new(
        node: Node,
        settings: Settings,
        security: Security,
        stop: CancellationToken,
    ) -> Self {
        Self {
            node,
            rate_limiter: RateLimiter::new(settings.projects.project_max_rate),
            capacity: Capacity::new(&settings.http),
            open_api: OnceLock::new(),
            settings,
            security,
            stop,
        }
    }
}

/// What the end of a request needs to know of how far it got.
struct Trace {
    id: String,
    operation: Option<Operation>,
    principal: Option<Principal>,
    /// Empty if the request has none, or did not get as far.
    project: String,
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
    let id = format!(
        "req-{}",
        uuid::Builder::from_random_bytes(rand::random()).as_uuid()
    );
    let path = resource
        .map(|resource| PathVariables::of(resource, request.uri.path()))
        .unwrap_or_default();
    let resource = resource.filter(|_| {
        !path
            .project
            .is_some_and(|project| project.is_empty() || NOT_PROJECTS.contains(&project))
    });
    let operation = resource.and_then(|resource| resource.operation(&request.method));
    let mut trace = Trace {
        id,
        operation,
        principal: None,
        project: String::new(),
        body_is_read: body.is_end_stream(),
    };
    let result = run(app, resource, path, &request, &mut body, &mut trace).await;
    let (status, elapsed) = (
        result
            .as_ref()
            .map_or_else(|error| error.status, Response::status),
        started.elapsed(),
    );
    log(
        app,
        &request,
        &trace,
        Some((status, elapsed)),
        result.as_ref().err(),
    );
    let (route, method) = resource
        .filter(|_| operation.is_some())
        .map_or(("none", "other"), |resource| {
            (&resource.path, request.method.as_str())
        });
    metrics::count_request(route, method, status, elapsed);

    let mut response = reply::with_header(
        result.unwrap_or_else(|error| error.to_response()),
        REQUEST_ID,
        trace.id,
    );
    if app.security.authenticator.is_some() && trace.principal.is_none() {
        response.extensions_mut().insert(Anonymous);
    }
    if response.status() == StatusCode::UNAUTHORIZED {
        response = reply::with_header(response, WWW_AUTHENTICATE, access::challenge(app));
    }
    let is_v1_read = resource.is_some_and(|resource| resource.version == Some(Version::V1))
        && matches!(request.method, Method::GET | Method::HEAD);
    if let Some(target) = request
        .uri
        .path_and_query()
        .filter(|_| is_v1_read && response.status().is_success())
    {
        response = reply::with_header(response, CONTENT_LOCATION, target.to_string());
    }
    // Told in time, a client does not send its next request into a connection that is about to
    // close.
    let is_spare = request.extensions.get::<SpareConnection>().is_some();
    if request.version <= http::Version::HTTP_11
        && (!trace.body_is_read || is_spare || app.node.is_stopping())
    {
        response
            .headers_mut()
            .insert(CONNECTION, HeaderValue::from_static("close"));
    }
    cors::add_headers(
        &app.settings.http.cors_origins,
        &request,
        response.headers_mut(),
    );
    let account = if trace.project.is_empty() {
        NO_PROJECT
    } else {
        &trace.project
    };
    encode(app, &request, account, response).await
}

async fn run(
    app: &App,
    resource: Option<&Resource>,
    path: PathVariables<'_>,
    request: &Parts,
    body: &mut Body,
    trace: &mut Trace,
) -> ApiResult {
    let _spare_place = admit_on_spare_connection(app, request, trace.operation)?;
    let head_bytes = capacity::head_bytes(request);
    let unread_bytes = capacity::unread_bytes(request, body);
    let strangers_head = app
        .capacity
        .admit_head(NO_PROJECT, head_bytes + unread_bytes)?;

    trace.principal = access::admit(app, request, trace.operation).await?;
    let resource = resource.ok_or_else(|| {
        ApiError::not_found(format!(
            "there is no route {:?}",
            excerpt(request.uri.path())
        ))
    })?;
    let Some(operation) = trace.operation else {
        let problem = format!(
            "this route takes {}, not {}",
            resource.allow(),
            excerpt(request.method.as_str())
        );
        let response = match request.method {
            Method::OPTIONS => reply::empty(StatusCode::OK),
            _ => ApiError::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "Method not allowed",
                problem,
            )
            .to_response(),
        };
        return Ok(reply::with_header(response, ALLOW, resource.allow()));
    };
    trace
        .principal
        .iter()
        .try_for_each(|principal| access::authorize(principal, operation))?;
    // If the client hangs up, the action may go through and this request never reach its end.
    if operation.is_audited() {
        log(app, request, trace, None, None);
    }

    // A request that is wrong still has its body read, so that its connection can be used again.
    let call = Call::new(
        app,
        request,
        trace.principal.as_ref(),
        resource.version,
        operation,
        path,
    );
    let account = call.as_ref().map_or(NO_PROJECT, Call::account);
    drop(strangers_head);
    let mut head = app
        .capacity
        .admit_head(account, head_bytes + unread_bytes)?;

    let mut received = Default::default();
    // A stranger gets no buffer to hold.
    if operation.permission() != Permission::Nothing {
        received = body::read(body, &request.headers, body_limits(app, operation, account)).await?;
        trace.body_is_read = true;
        head.iter_mut().for_each(|head| head.resize(head_bytes));
    }

    if resource.version.is_some() {
        check_accept(request, operation)?;
    }
    let (body, body_memory) = received;
    let call = Call {
        body,
        body_memory,
        ..call?
    };
    let limiter = app
        .rate_limiter
        .as_ref()
        .filter(|_| resource.version.is_some() && operation != Operation::Ping);
    if limiter.is_some_and(|limiter| !limiter.admits(&call.queue.project, Instant::now())) {
        return Err(ApiError::too_many_requests(
            app.settings.projects.project_max_rate,
        ));
    }

    // A handler begins by parsing the body where it is. Only a post's can be so long that it has to
    // move.
    if operation != Operation::PostMessages {
        app.capacity
            .pacer
            .pace(call.account(), call.body.len())
            .await;
    }
    let result = handlers::run(operation, &call).await;
    trace.project = call.queue.project;
    result
}

/// When the connections have run out, health checks are always answered, and a few other requests
/// at a time.
fn admit_on_spare_connection<'a>(
    app: &'a App,
    request: &Parts,
    operation: Option<Operation>,
) -> ApiResult<Option<SemaphorePermit<'a>>> {
    let is_health_check = matches!(
        operation,
        Some(Operation::Liveness | Operation::Readiness | Operation::Ping)
    );
    if is_health_check || request.extensions.get::<SpareConnection>().is_none() {
        return Ok(None);
    }
    let refused = || {
        ApiError::unavailable(
            "this node has too many connections; nothing was changed",
            false,
        )
    };
    let places = &app.capacity.spare_requests;
    // It is mostly workers that use up the connections, and a crowd of them must leave room for the
    // posts they wait for.
    let kept_from_claims = capacity::spare_connections(&app.settings.http) / 4;
    if operation == Some(Operation::CreateClaim) && places.available_permits() <= kept_from_claims {
        return Err(refused());
    }
    places.try_acquire().map(Some).map_err(|_| refused())
}

fn body_limits<'a>(app: &'a App, operation: Operation, project: &'a str) -> BodyLimits<'a> {
    let limits = &app.settings.limits;
    let bytes_max = if operation == Operation::PostMessages {
        limits.max_post_bytes
    } else {
        limits.max_metadata_bytes
    };
    // These are answered with the whole record, however little of it they change.
    let outcome_bytes = match operation {
        Operation::PatchMetadata => PARSED_BYTES_PER_BYTE * limits.max_metadata_bytes as usize,
        Operation::Subscribe | Operation::UpdateSubscription | Operation::ConfirmSubscription => {
            limits.max_metadata_bytes as usize
        }
        _ => 0,
    };
    let time_max = Duration::from_secs(app.settings.http.client_timeout.into());
    BodyLimits {
        bytes_max: bytes_max.into(),
        outcome_bytes,
        time_max,
        room_deadline: app.capacity.room_deadline(),
        capacity: &app.capacity,
        project,
    }
}

fn check_accept(request: &Parts, operation: Operation) -> ApiResult<()> {
    let accepts = |media_type| headers::accepts(&request.headers, media_type);
    if accepts("application/json")
        || (operation == Operation::Home && accepts("application/json-home"))
    {
        return Ok(());
    }
    let accept = excerpt(&headers::text(&request.headers, ACCEPT).unwrap_or_default());
    Err(ApiError::new(
        StatusCode::NOT_ACCEPTABLE,
        "Not acceptable",
        format!("Accept is {accept:?}, but must allow application/json"),
    ))
}

/// Leaves out what may be secret: the query, the id of a claim, and a refusal's description, which
/// can quote the request.
fn log(
    app: &App,
    request: &Parts,
    trace: &Trace,
    end: Option<(StatusCode, Duration)>,
    error: Option<&ApiError>,
) {
    let (status, elapsed_ms) = end
        .map(|(status, elapsed)| (status.as_u16(), elapsed.as_millis() as u64))
        .unzip();
    let is_audited = trace.operation.is_some_and(Operation::is_audited) && status != Some(401);
    let is_wanted = match app.settings.http.log_requests {
        RequestLog::All => true,
        RequestLog::Errors => status >= Some(400) && trace.operation != Some(Operation::Readiness),
        RequestLog::None => false,
    };
    if !is_wanted && !is_audited {
        return;
    }
    let error = error.map(|error| {
        if error.status.is_server_error() {
            &error.description
        } else {
            error.title
        }
    });
    let path = request.uri.path();
    let secret_starts = [
        path.find("/claims/").map(|start| start + "/claims/".len()),
        path.find("/qt_").map(|start| start + 1),
    ];
    let path = &path[..path.floor_char_boundary(
        secret_starts
            .into_iter()
            .flatten()
            .fold(LOGGED_PATH_BYTES_MAX, usize::min),
    )];
    let by = trace
        .principal
        .as_ref()
        .map(Principal::name)
        .or_else(|| is_audited.then(|| "a client of an open node".into()));
    let (request_id, method) = (
        tracing::field::display(&trace.id),
        excerpt(request.method.as_str()),
    );
    match is_audited {
        true if end.is_none() => {
            tracing::info!(target: "audit", request_id, method, path, by, "admin action begins")
        }
        true => {
            tracing::info!(target: "audit", request_id, method, path, status, elapsed_ms, by, error, "admin action")
        }
        false => tracing::info!(
            request_id, method, path, status, elapsed_ms, by, error, "request"
        ),
    }
}
