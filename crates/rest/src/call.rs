//! One request, with everything that is common to the routes checked.

use std::borrow::Cow;

use bytes::Bytes;
use http::request::Parts;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use quorate_auth::{DEFAULT_PROJECT, Principal};
use quorate_cluster::Node;
use quorate_state_machine::proto::QueueName;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::{ClientId, Outcome, Refusal};

use crate::Limits;
use crate::capacity::NO_PROJECT;
use crate::error::{ApiError, ApiResult, excerpt};
use crate::input::body::BodyMemory;
use crate::input::json::Json;
use crate::input::query::Query;
use crate::input::{body, headers};
use crate::routes::{Operation, Resource, Version};
use crate::service::App;

const PATH_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');

/// The variables of a path, still percent-encoded.
#[derive(Default)]
pub(crate) struct PathVariables<'a> {
    pub project: Option<&'a str>,
    pub queue: Option<&'a str>,
    pub item: Option<&'a str>,
}

impl<'a> PathVariables<'a> {
    pub fn of(resource: &Resource, path: &'a str) -> Self {
        let mut variables = Self::default();
        for (pattern, segment) in resource.path.split('/').zip(path.split('/')) {
            match pattern {
                "{project_id}" => variables.project = Some(segment),
                "{queue_name}" => variables.queue = Some(segment),
                _ if pattern.starts_with('{') => variables.item = Some(segment),
                _ => {}
            }
        }
        variables
    }
}

pub(crate) struct Call<'a> {
    pub app: &'a App,
    pub request: &'a Parts,
    /// `None` on an open node.
    pub principal: Option<&'a Principal>,
    /// Bound to the caller's token and quota.
    pub node: Node,
    /// v2 outside the versioned API.
    pub version: Version,
    /// What links begin with: the version, and the project if the request's path had it.
    pub root: Cow<'static, str>,
    /// The name is empty on routes without a queue.
    pub queue: QueueName,
    /// The path's last variable, such as the id of a message.
    pub item: Cow<'a, str>,
    pub client: Option<ClientId>,
    pub query: Query<'a>,
    pub body: Bytes,
    pub body_memory: BodyMemory,
    pub room_deadline: tokio::time::Instant,
}

impl<'a> Call<'a> {
    pub fn new(
        app: &'a App,
        request: &'a Parts,
        principal: Option<&'a Principal>,
        version: Option<Version>,
        operation: Operation,
        path: PathVariables<'a>,
    ) -> ApiResult<Self> {
        let mut call = Self {
            app,
            request,
            principal,
            node: app.node.for_caller(
                principal.and_then(Principal::token_id),
                app.settings.projects.quota(),
            ),
            version: version.unwrap_or(Version::V2),
            root: version.map_or("", Version::root).into(),
            queue: QueueName::default(),
            item: percent_decode_str(path.item.unwrap_or_default()).decode_utf8_lossy(),
            client: None,
            query: Query::parse(request.uri.query().unwrap_or_default()),
            body: Bytes::new(),
            body_memory: BodyMemory::default(),
            room_deadline: app.capacity.room_deadline(),
        };
        let Some(version) = version else {
            return Ok(call);
        };
        call.queue.project = match principal {
            None => project(request, path.project, call.limits())?,
            Some(principal)
                if path.project.is_some_and(|named| {
                    percent_decode_str(named).ne(principal.project.bytes())
                }) =>
            {
                return Err(ApiError::unauthorized(
                    "the project in the path is not the token's",
                ));
            }
            Some(principal) => principal.project.clone(),
        };
        if path.project.is_some() {
            call.root = format!(
                "{}/{}",
                call.root,
                utf8_percent_encode(&call.queue.project, PATH_SEGMENT)
            )
            .into();
        }
        if let Some(name) = path.queue {
            call.queue.name = percent_decode_str(name).decode_utf8_lossy().into_owned();
            check_queue_name("the queue's name", &call.queue.name, version, call.limits())?;
        }
        call.client = headers::client_id(&request.headers, app.settings.behaviour.any_client_id)?;
        if call.client.is_none() && operation.needs_client_id(version) {
            let advice =
                "the Client-ID header is missing; send a UUID that stays the same for this client";
            return Err(ApiError::bad_request("Missing header value", advice));
        }
        Ok(call)
    }

    pub fn limits(&self) -> &'a Limits {
        &self.app.settings.limits
    }

    /// Whose share of the node the request uses.
    pub fn account(&self) -> &str {
        if self.queue.project.is_empty() {
            NO_PROJECT
        } else {
            &self.queue.project
        }
    }

    /// Runs `work`, which goes through about this many bytes, without holding up other requests.
    pub async fn compute<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        self.app
            .capacity
            .pacer
            .run(self.account(), bytes, work)
            .await
    }

    /// For a write whose reply will be long. Once it has happened, it is too late to refuse it.
    pub async fn wait_for_reply_room(&self) -> ApiResult<()> {
        Box::pin(crate::capacity::by_deadline(
            self.room_deadline,
            self.node.reply_budget().room_for(self.account()),
        ))
        .await
    }

    pub fn is_v1(&self) -> bool {
        self.version == Version::V1
    }

    pub fn queue_path(&self) -> String {
        [&self.root, "/queues/", &self.queue.name].concat()
    }

    /// The `limit` of a listing.
    pub fn page_limit(&self) -> ApiResult<usize> {
        let limits = self.limits();
        let limit_max = if self.is_v1() {
            limits.v1_max_page_limit
        } else {
            limits.max_page_limit
        };
        Ok(self
            .query
            .whole("limit", 1..=limit_max)?
            .unwrap_or(limits.default_limit) as usize)
    }

    /// Runs `read` on the body, if there is one.
    pub fn optional_json<T>(
        &self,
        read: impl FnOnce(Json<'_>) -> ApiResult<T>,
    ) -> ApiResult<Option<T>> {
        let text = body::decode(&self.body, headers::content_type(&self.request.headers).1)?;
        Json::document(&text, self.limits().max_json_depth)?
            .map(read)
            .transpose()
    }

    /// `example` shows the client what to send, should it have sent nothing.
    pub fn json<T>(
        &self,
        example: &str,
        read: impl FnOnce(Json<'_>) -> ApiResult<T>,
    ) -> ApiResult<T> {
        self.optional_json(read)?
            .ok_or_else(|| ApiError::no_body(example))
    }

    /// Runs a command on the queue. A refusal becomes an error.
    pub async fn execute(&self, action: Action) -> ApiResult<Outcome> {
        match self.node.execute(self.queue.clone(), action).await? {
            Outcome::Refused(refusal) => Err(self.refused(refusal)),
            outcome => Ok(outcome),
        }
    }

    pub fn refused(&self, refusal: Refusal) -> ApiError {
        ApiError::refused(refusal, self.version, &self.queue.name)
    }
}

fn project(request: &Parts, in_path: Option<&str>, limits: &Limits) -> ApiResult<String> {
    let bytes = match (in_path, request.headers.get(headers::PROJECT_ID)) {
        (Some(segment), _) => percent_decode_str(segment).collect(),
        (None, Some(header)) => header.as_bytes().to_vec(),
        (None, None) => return Ok(DEFAULT_PROJECT.into()),
    };
    let project =
        String::from_utf8(bytes).map_err(|_| invalid_name("the project id is not UTF-8".into()))?;
    check_project_id(&project, limits).map(|()| project)
}

fn invalid_name(problem: String) -> ApiError {
    ApiError::bad_request("Invalid queue identification", problem)
}

pub(crate) fn check_project_id(project: &str, limits: &Limits) -> ApiResult<()> {
    match project.chars().count() {
        0 => Err(ApiError::bad_request(
            "Project-Id Missing",
            "the project id is empty; name a project or leave X-Project-Id out",
        )),
        length if length > limits.max_project_id_length as usize => Err(invalid_name(format!(
            "the project id has {length} characters, but may have 1 to {}",
            limits.max_project_id_length
        ))),
        _ => Ok(()),
    }
}

pub(crate) fn check_queue_name(
    what: &str,
    name: &str,
    version: Version,
    limits: &Limits,
) -> ApiResult<()> {
    let allows_dots = version != Version::V1;
    let is_allowed = |byte: u8| {
        byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-') || (allows_dots && byte == b'.')
    };
    if (1..=limits.max_queue_name_length as usize).contains(&name.len())
        && name.bytes().all(is_allowed)
    {
        return Ok(());
    }
    let (length_max, dots) = (
        limits.max_queue_name_length,
        if allows_dots { ", dots" } else { "" },
    );
    let problem = format!(
        "{what} is {:?}, but must be 1 to {length_max} ASCII letters, digits{dots}, underscores and hyphens",
        excerpt(name)
    );
    Err(invalid_name(problem))
}
