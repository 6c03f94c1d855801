//! One request, with everything that is common to the routes parsed.

use std::borrow::Cow;

use bytes::Bytes;
use http::request::Parts;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use quorate_auth::Principal;
use quorate_http::headers::content_type;
use quorate_service::{Caller, Error, IdempotencyKey, Limits, Operation, Queue, Service};
use quorate_state_machine::{ClientId, Refusal};

use crate::app::App;
use crate::error::{ApiError, ApiResult};
use crate::input::headers;
use crate::input::json::{self, Json};
use crate::input::query::Query;
use crate::render::messages::{Shown, Style};
use crate::routes::{ADMIN_ROOT, PathVariables, Version};

const PATH_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');

pub(crate) struct Call<'a> {
    pub app: &'a App,
    pub request: &'a Parts,
    /// `None` on an open node.
    pub principal: Option<&'a Principal>,
    pub caller: Caller<'a>,
    /// v2 outside the versioned API.
    pub version: Version,
    /// What links begin with: the version, and the project if the request's path had it.
    pub root: Cow<'static, str>,
    /// The name is empty on routes without a queue.
    pub queue: Queue,
    /// The path's last variable, such as the id of a message.
    pub item: Cow<'a, str>,
    pub client: Option<ClientId>,
    pub query: Query<'a>,
    /// Empty until it has been read.
    pub body: Bytes,
}

impl<'a> Call<'a> {
    /// `version` is `None` outside the versioned API, where a request has no project or client id.
    pub fn new(
        app: &'a App,
        request: &'a Parts,
        principal: Option<&'a Principal>,
        version: Option<Version>,
        operation: Operation,
        path: &PathVariables<'a>,
    ) -> ApiResult<Self> {
        let service = app.port.service();
        let caller = match (version, path.admins_project) {
            (_, Some(project)) => {
                let project = project_id(percent_decode_str(project).collect())?;
                Caller::admin_in_project(service, principal, project)?
            }
            (Some(_), None) => project_caller(service, request, principal, path.project)?,
            (None, None) => Caller::without_project(service, principal),
        };

        let mut root = Cow::from(version.map_or("", Version::root));
        if path.project.is_some() {
            let project = utf8_percent_encode(caller.project(), PATH_SEGMENT);
            root = format!("{root}/{project}").into();
        } else if path.admins_project.is_some() {
            root = root_for_admin(caller.project()).into();
        }

        let mut queue = Queue::default();
        let mut client = None;
        if let Some(version) = version {
            if let Some(name) = path.queue {
                let name = percent_decode_str(name).decode_utf8_lossy().into_owned();
                queue = caller.possible_queue(name, version.name_rule())?;
            }
            client = headers::client_id(&request.headers, app.settings.behaviour.any_client_id)?;
            if client.is_none() && version.needs_client_id(operation) {
                let advice = "the Client-ID header is missing; send a UUID that stays the same \
                              for this client";
                return Err(ApiError::bad_request("Missing header value", advice));
            }
        }

        Ok(Self {
            app,
            request,
            principal,
            caller,
            version: version.unwrap_or(Version::V2),
            root,
            queue,
            item: percent_decode_str(path.item.unwrap_or_default()).decode_utf8_lossy(),
            client,
            query: Query::parse(request.uri.query().unwrap_or_default()),
            body: Bytes::new(),
        })
    }

    /// A name that this version does not give must be that of a queue which SQS has made.
    pub async fn check_queue_name(&self) -> ApiResult<()> {
        let name = self.queue.name();
        if !name.is_empty() {
            let rule = self.version.name_rule();
            let what = "the queue's name";
            self.caller.check_reachable(what, name, rule).await?;
        }
        Ok(())
    }

    pub fn limits(&self) -> &'a Limits {
        self.caller.limits()
    }

    pub fn is_v1(&self) -> bool {
        self.version == Version::V1
    }

    pub fn is_v2(&self) -> bool {
        self.version == Version::V2
    }

    pub fn queue_path(&self) -> String {
        [&self.root, "/queues/", self.queue.name()].concat()
    }

    /// The `limit` of a listing.
    pub fn page_limit(&self) -> ApiResult<usize> {
        let limits = self.limits();
        let limit = self.query.whole("limit", self.version.page_limit(limits))?;
        Ok(limit.unwrap_or(limits.default_limit) as usize)
    }

    /// The link to the page of the listing at `path` that starts after `marker`.
    pub fn next_page(&self, path: &str, marker: &str) -> String {
        format!("{path}?{}", self.query.with_marker(marker))
    }

    /// Whether the request asks for more than Zaqar would answer.
    pub fn is_detailed(&self) -> ApiResult<bool> {
        Ok(self.is_v2() && self.query.flag("detailed")?)
    }

    pub fn message_style(&self, shown: Shown) -> ApiResult<Style> {
        Ok(Style {
            queue_path: self.queue_path(),
            shown,
            is_v1: self.is_v1(),
            has_checksums: self.app.settings.behaviour.checksums && !self.is_v1(),
            is_detailed: self.is_detailed()?,
        })
    }

    pub fn idempotency_key(&self) -> ApiResult<Option<IdempotencyKey>> {
        let Some(key) = self.request.headers.get("idempotency-key") else {
            return Ok(None);
        };
        let dialect = self.version.root();
        Ok(Some(self.caller.idempotency_key(
            &self.queue,
            key.as_bytes(),
            dialect,
        )?))
    }

    /// Runs `read` on the body, if there is one.
    pub fn optional_json<T>(
        &self,
        read: impl FnOnce(Json<'_>) -> ApiResult<T>,
    ) -> ApiResult<Option<T>> {
        let (_, charset) = content_type(&self.request.headers);
        let text = json::decode(&self.body, charset)?;
        let document = Json::document(&text, self.limits().max_json_depth)?;
        document.map(read).transpose()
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

    /// For where only some versions, or only some routes, mind that the queue is missing.
    pub fn no_such_queue(&self) -> ApiError {
        ApiError::refused(Refusal::NoSuchQueue, self.queue.name())
    }
}

/// A token's project overrides `X-Project-Id`, which proxies set. It must match one in the path.
fn project_caller<'a>(
    service: &'a Service,
    request: &Parts,
    principal: Option<&'a Principal>,
    in_path: Option<&str>,
) -> ApiResult<Caller<'a>> {
    let in_path = in_path.map(percent_decode_str);
    if let Some(principal) = principal {
        if in_path.is_some_and(|named| named.ne(principal.project.bytes())) {
            return Err(ApiError::unauthorized(
                "the project in the path is not the token's",
            ));
        }
        return Ok(Caller::in_project(service, Some(principal), None)?);
    }

    let in_header = || {
        Some(
            request
                .headers
                .get(headers::PROJECT_ID)?
                .as_bytes()
                .to_vec(),
        )
    };
    let named = in_path.map(Vec::from_iter).or_else(in_header);
    let named = named.map(project_id).transpose()?;
    Ok(Caller::in_project(service, None, named)?)
}

fn project_id(bytes: Vec<u8>) -> Result<String, Error> {
    String::from_utf8(bytes).map_err(|_| Error::InvalidName("the project id is not UTF-8".into()))
}

/// What links begin with for an admin who acts in this project.
pub(crate) fn root_for_admin(project: &str) -> String {
    let project = utf8_percent_encode(project, PATH_SEGMENT).to_string();
    ADMIN_ROOT.replace("{project_id}", &project)
}
