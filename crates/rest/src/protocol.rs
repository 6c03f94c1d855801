//! The steps that every REST request takes, from routing to the headers of its reply.

use std::sync::{Arc, OnceLock};

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use http::header::{ALLOW, CONTENT_LOCATION, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderName, Method, StatusCode};
use quorate_auth::Principal;
use quorate_http::reply::{Response, empty, with_header};
use quorate_http::{Ending, Exchange, Port, Protocol, Route};
use quorate_service::{NO_PROJECT, Operation, excerpt};

use crate::app::App;
use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::input::headers;
use crate::routes::{PathVariables, Resource, Version, resources};
use crate::settings::Settings;
use crate::{credentials, handlers};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-openstack-request-id");

/// It takes any request, and answers 404 to one that it has no route for. So it goes last.
pub fn protocol(port: Arc<Port>, settings: Settings) -> Protocol {
    let app = Arc::new(App {
        port,
        settings,
        open_api: OnceLock::new(),
    });
    let handler = |resource: Option<Arc<Resource>>| {
        let app = app.clone();
        async move |request: Request| answer(&app, resource.as_deref(), request).await
    };

    let mut router = Router::new();
    for resource in resources().into_iter().map(Arc::new) {
        // Every path may have a slash at its end.
        let paths = [resource.path.clone(), format!("{}/", resource.path)];
        for path in paths.iter().filter(|path| *path != "//") {
            router = router.route(path, axum::routing::any(handler(Some(resource.clone()))));
        }
    }
    Protocol {
        recognizes: |_| true,
        router: router.fallback(handler(None)).with_state(()),
    }
}

/// What the table of routes makes of a request.
struct Target<'a> {
    /// `None` if there is no such path.
    resource: Option<&'a Resource>,
    /// `None` if the path does not take this method either.
    operation: Option<Operation>,
    variables: PathVariables<'a>,
}

impl<'a> Target<'a> {
    fn of(resource: Option<&'a Resource>, request: &'a Parts) -> Self {
        let variables = resource
            .map(|resource| resource.variables(request.uri.path()))
            .unwrap_or_default();
        let resource = resource.filter(|_| !variables.has_reserved_project());
        let operation = resource.and_then(|resource| resource.operation(&request.method));
        Self {
            resource,
            operation,
            variables,
        }
    }
}

/// Who asked, as far as the request got in finding that out.
#[derive(Default)]
struct Identity {
    principal: Option<Principal>,
    project: String,
}

async fn answer(app: &App, resource: Option<&Resource>, request: Request) -> http::Response<Body> {
    let (request, body) = request.into_parts();
    let target = Target::of(resource, &request);
    let route = Route {
        operation: target.operation,
        label: target.resource.map_or("", |resource| &resource.path),
        without_secrets,
    };
    let mut exchange = Exchange::begin(&app.port, &request, body, route);
    if target.resource.is_some_and(Resource::is_for_admins) {
        exchange.mark_admin_in_project();
    }

    let mut identity = Identity::default();
    let (response, error) = match run(app, &request, &target, &mut exchange, &mut identity).await {
        Ok(response) => (response, None),
        Err(error) => (error.to_response(), Some(error)),
    };

    let response = with_header(response, REQUEST_ID, exchange.request_id().to_owned());
    let response = with_dialect_headers(app, &request, &target, response);
    let cause = error.as_ref().and_then(ApiError::cause_for_log);
    let ending = Ending {
        principal: identity.principal.as_ref(),
        project: &identity.project,
        error: error.as_ref().map(ApiError::for_log),
        cause: cause.as_deref(),
    };
    exchange.finish(response, ending).await
}

async fn run(
    app: &App,
    request: &Parts,
    target: &Target<'_>,
    exchange: &mut Exchange<'_>,
    identity: &mut Identity,
) -> ApiResult {
    exchange.admit()?;
    // This comes before the 404, so that a stranger is not told which routes there are.
    let service = app.port.service();
    let is_preflight = exchange.is_preflight();
    identity.principal =
        credentials::authenticate(service, request, target.operation, is_preflight).await?;
    let principal = identity.principal.as_ref();

    let Some(resource) = target.resource else {
        let path = excerpt(request.uri.path());
        return Err(ApiError::not_found(format!("there is no route {path:?}")));
    };
    let Some(operation) = target.operation else {
        return Ok(allowed_methods(resource, &request.method));
    };
    if resource.is_for_admins() {
        service.authorize(principal, Operation::ListProjects)?;
    }
    exchange.authorize(principal, operation)?;

    // A request that is wrong still has its body read, so that its connection can be used again.
    let call = Call::new(
        app,
        request,
        principal,
        resource.version,
        operation,
        &target.variables,
    );
    let account = call
        .as_ref()
        .map_or(NO_PROJECT, |call| call.caller.account());
    let body = exchange.read_body(operation, account).await?;
    if resource.version.is_some() {
        headers::check_accept(&request.headers, operation)?;
    }

    let mut call = call?;
    exchange.audit_queue(principal, call.caller.project(), &call.queue);
    call.body = body.bytes;
    call.caller
        .admit(operation, call.body.len(), body.parsed_memory)
        .await?;
    call.check_queue_name().await?;
    let result = handlers::run(operation, &call).await;
    drop(body.memory);

    identity.project = call.caller.into_project();
    result
}

/// The answer to OPTIONS, and to a method that the resource does not take.
fn allowed_methods(resource: &Resource, method: &Method) -> Response {
    let allowed = resource.allow();
    let response = if method == Method::OPTIONS {
        empty(StatusCode::OK)
    } else {
        let problem = format!(
            "this route takes {allowed}, not {}",
            excerpt(method.as_str())
        );
        ApiError::new(
            StatusCode::METHOD_NOT_ALLOWED,
            "Method not allowed",
            problem,
        )
        .to_response()
    };
    with_header(response, ALLOW, allowed)
}

/// Keystone's challenge on a 401, and the `Content-Location` that v1 gives every read.
fn with_dialect_headers(
    app: &App,
    request: &Parts,
    target: &Target<'_>,
    response: Response,
) -> Response {
    if response.status() == StatusCode::UNAUTHORIZED {
        let challenge = credentials::challenge(app.port.service());
        return with_header(response, WWW_AUTHENTICATE, challenge);
    }

    let is_v1 = target
        .resource
        .is_some_and(|resource| resource.version == Some(Version::V1));
    let is_read = matches!(request.method, Method::GET | Method::HEAD);
    match request.uri.path_and_query() {
        Some(location) if is_v1 && is_read && response.status().is_success() => {
            with_header(response, CONTENT_LOCATION, location.to_string())
        }
        _ => response,
    }
}

/// Cuts a path before the id of a claim, and before a token that was pasted in place of its id.
fn without_secrets(path: &str) -> &str {
    let claim_id = path.find("/claims/").map(|start| start + "/claims/".len());
    let token = path.find("/qt_").map(|start| start + "/".len());
    let first_secret = claim_id.into_iter().chain(token).min();
    &path[..first_secret.unwrap_or(path.len())]
}
