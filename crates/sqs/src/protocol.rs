//! The steps that every SQS request takes, from its signature to the headers of its reply.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use bytes::Bytes;
use http::Method;
use http::request::Parts;
use quorate_auth::Principal;
use quorate_auth::sigv4::Signature;
use quorate_http::reply::Response;
use quorate_http::{Ending, Exchange, Port, Protocol, RequestBody, Route, headers, too_large};
use quorate_service::{Caller, ParsedMemory, excerpt};
use tower::ServiceExt;

use crate::action::{Action, BODY_BYTES_MAX};
use crate::call::Call;
use crate::error::{Kind, SqsError, SqsResult};
use crate::input::{self, Input, json, query};
use crate::output::reply::Reply;
use crate::recognition::{Dialect, TARGET, Verdict, is_sqs_path, recognize};
use crate::{actions, address, metrics};

/// No SDK's receive is longer than this.
const SHORT_RECEIVE_BYTES: usize = 1 << 10;

struct App {
    port: Arc<Port>,
    public_url: Option<String>,
    otherwise: Router,
}

/// The URLs of queues begin with `public_url`, or else with each request's own host. `otherwise`
/// answers a form that turns out to have no `Action`, and cannot read its body.
pub fn protocol(port: Arc<Port>, public_url: Option<String>, otherwise: Router) -> Protocol {
    metrics::register();
    let app = Arc::new(App {
        port,
        public_url,
        otherwise,
    });
    let handler = move |request: Request| {
        let app = app.clone();
        async move { answer(&app, request).await }
    };
    Protocol {
        recognizes: |request| {
            recognize(request.method(), request.uri(), request.headers()) != Verdict::No
        },
        router: Router::new().fallback(handler).with_state(()),
    }
}

/// Who asked, as far as the request got in finding that out.
#[derive(Default)]
struct Identity {
    principal: Option<Principal>,
    project: String,
}

async fn answer(app: &App, request: Request) -> http::Response<Body> {
    let (request, body) = request.into_parts();
    let route = Route {
        operation: None,
        label: "",
        without_secrets,
    };
    let mut exchange = Exchange::begin(&app.port, &request, body, route);

    if recognize(&request.method, &request.uri, &request.headers) == Verdict::IfBodyHasAction
        && !Box::pin(body_has_action(&mut exchange)).await
    {
        let body = exchange.abandon();
        let request = Request::from_parts(request, body);
        let Ok(response) = app.otherwise.clone().oneshot(request).await;
        return response;
    }

    let reply = Reply::new(Dialect::of(&request.headers), exchange.request_id());
    let mut identity = Identity::default();
    let (response, error) = match run(app, &request, &reply, &mut exchange, &mut identity).await {
        Ok(response) => (response, None),
        Err(error) => {
            metrics::count_error(&error);
            (reply.error(&error), Some(error))
        }
    };

    let ending = Ending {
        principal: identity.principal.as_ref(),
        project: &identity.project,
        error: error.as_ref().map(SqsError::for_log),
        cause: error.as_ref().and_then(SqsError::cause_for_log),
    };
    exchange.finish(response, ending).await
}

/// The form is unsigned, so it will be refused either way, and only its start is looked at.
async fn body_has_action(exchange: &mut Exchange<'_>) -> bool {
    exchange.admit().is_ok() && query::find(&exchange.read_start().await, "Action").is_some()
}

async fn run(
    app: &App,
    request: &Parts,
    reply: &Reply,
    exchange: &mut Exchange<'_>,
    identity: &mut Identity,
) -> SqsResult<Response> {
    // A wrong action is reported only after the signature, so that a stranger learns nothing.
    let named_in_head = action_in_head(request, reply.dialect);
    let known_action = named_in_head.clone().ok().flatten();
    if let Some(action) = known_action {
        exchange.name_action(action.operation(), action.label());
    }
    exchange.admit()?;

    let service = app.port.service();
    let signature = Signature::parse(request)?;
    let access_key = service.find_access_key(signature.as_ref()).await?;
    let signature = signature.ok_or_else(SqsError::unsigned)?;

    let account = access_key
        .as_ref()
        .map_or(quorate_auth::DEFAULT_PROJECT, |key| key.project());
    let bytes_max = known_action.map_or(BODY_BYTES_MAX, Action::body_bytes_max);
    let body = exchange
        .read_signed_body(bytes_max, input::parsed_bytes_max, account)
        .await?;
    if let Some(key) = access_key {
        let checked = service.check_signature(key, &signature, request, &body.bytes);
        identity.principal = Some(checked.await?);
    }

    let principal = identity.principal.as_ref();
    let mut caller = Caller::in_project(service, principal, None)?;
    identity.project = caller.project().to_owned();
    let action = match named_in_head? {
        Some(action) => action,
        None => action_in_body(&caller, &body.bytes).await?,
    };
    exchange.name_action(action.operation(), action.label());
    if known_action.is_none() {
        exchange.admit_action()?;
    }
    exchange.authorize(principal, action.operation())?;
    let input = admit_and_parse(&mut caller, request, reply.dialect, action, body).await?;

    let call = Call {
        request,
        action,
        principal,
        caller,
        region: signature.region(),
        access_key_id: signature.access_key_id(),
        origin: address::origin(app.public_url.as_deref(), app.port.has_tls(), request)?,
    };
    if let Some(queue) = actions::audited_queue(&call, &input) {
        exchange.audit_queue(principal, call.caller.project(), &queue);
    }
    let output = actions::run(&call, input).await?;

    let reply = reply.clone();
    let bytes = output.size_bytes();
    let write = move || reply.success(action, &output);
    Ok(call.caller.compute(bytes, write).await)
}

/// `None` if it is a form's body that names the action.
fn action_in_head(request: &Parts, dialect: Dialect) -> SqsResult<Option<Action>> {
    if !matches!(request.method, Method::GET | Method::POST) {
        let method = excerpt(request.method.as_str());
        let problem = format!("SQS takes GET and POST, not {method}.");
        return Err(SqsError::new(Kind::InvalidAction, problem));
    }
    if dialect == Dialect::Query {
        let parameters = request.uri.query().unwrap_or_default();
        let name = query::find(parameters.as_bytes(), "Action");
        return name.map(|name| action_named(&name)).transpose();
    }

    let target = headers::text(&request.headers, TARGET).ok_or_else(|| {
        let problem = "The request must have a header such as X-Amz-Target: AmazonSQS.ListQueues.";
        SqsError::new(Kind::MissingAction, problem)
    })?;
    match target.strip_prefix("AmazonSQS.") {
        Some(name) => action_named(name).map(Some),
        None => Err(no_such_action(&target)),
    }
}

async fn action_in_body(caller: &Caller<'_>, body: &Bytes) -> SqsResult<Action> {
    let form = input::without_byte_order_mark(body)?;
    let find = move || query::find(&form, "Action").map(|name| action_named(&name));
    caller.compute(body.len(), find).await.unwrap_or_else(|| {
        let problem = "The request must contain the parameter Action.";
        Err(SqsError::new(Kind::MissingAction, problem))
    })
}

fn action_named(name: &str) -> SqsResult<Action> {
    Action::named(name).ok_or_else(|| no_such_action(name))
}

fn no_such_action(name: &str) -> SqsError {
    let name = excerpt(name);
    let problem = format!("The action {name} is not valid for this endpoint.");
    SqsError::new(Kind::InvalidAction, problem)
}

/// The body and its memory are given up here, and only what was made from it stays counted.
async fn admit_and_parse(
    caller: &mut Caller<'_>,
    request: &Parts,
    dialect: Dialect,
    action: Action,
    body: RequestBody,
) -> SqsResult<Input> {
    let length = body.bytes.len();
    let bytes_max = action.body_bytes_max();
    if length as u64 > bytes_max {
        let problem = too_large("the request body", length as u64, bytes_max, true);
        return Err(quorate_http::Error::TooLarge(problem).into());
    }

    // Thousands of workers may be waiting, and must leave this memory to the sends they wait for.
    let mut memory = body.parsed_memory;
    if action == Action::ReceiveMessage && length <= SHORT_RECEIVE_BYTES {
        memory = ParsedMemory::default();
    }
    // It is `compute` that waits for the processor.
    caller.admit(action.operation(), 0, memory).await?;

    let bytes = input::without_byte_order_mark(&body.bytes)?;
    drop(body.bytes);
    let in_url = request.uri.query().unwrap_or_default().to_owned();
    let work_bytes = length + in_url.len();
    let parse = move || match dialect {
        Dialect::Json => json::parse(&bytes),
        Dialect::Query => query::parse([in_url.as_bytes(), &bytes], action),
    };
    let input = caller.compute(work_bytes, parse).await;
    drop(body.memory);
    input.map_err(|problem| SqsError::invalid(format!("The request cannot be read: {problem}.")))
}

/// A signed request can come to any path, and those of REST can hold secrets.
fn without_secrets(path: &str) -> &str {
    if is_sqs_path(path) { path } else { "" }
}
