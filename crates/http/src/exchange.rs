//! One request, from its head to its reply.

use axum::body::{Body, HttpBody};
use http::header::CONNECTION;
use http::request::Parts;
use http::{HeaderValue, Method, Version};
use quorate_auth::{Permission, Principal};
use quorate_cluster::Reservation;
use quorate_service::{NO_PROJECT, Operation, Queue};
use tokio::sync::SemaphorePermit;

use crate::browsers;
use crate::capacity::{self, is_on_spare_connection};
use crate::encoding::encode;
use crate::error::{Error, Result};
use crate::port::Port;
use crate::record::{Ending, Record, Route};
use crate::reply::Response;
use crate::request::{self, BodyReader, RequestBody};

/// On the reply to a caller without a token, whose requests do not keep a connection from counting
/// as idle.
#[derive(Clone)]
pub(crate) struct Anonymous;

/// A protocol calls [`admit`](Self::admit), learns who the caller is, and calls
/// [`authorize`](Self::authorize) and [`read_body`](Self::read_body). However far it got, it ends
/// with [`finish`](Self::finish).
pub struct Exchange<'a> {
    port: &'a Port,
    record: Record<'a>,
    body: Body,
    body_is_read: bool,
    head_bytes: usize,
    unread_bytes: usize,
    head_memory: Option<Reservation>,
    spare_permit: Option<SemaphorePermit<'a>>,
}

impl<'a> Exchange<'a> {
    pub fn begin(port: &'a Port, request: &'a Parts, body: Body, route: Route<'a>) -> Self {
        Self {
            port,
            record: Record::begin(port, request, route),
            body_is_read: body.is_end_stream(),
            head_bytes: capacity::head_bytes(request),
            unread_bytes: capacity::unread_bytes(request, &body),
            body,
            head_memory: None,
            spare_permit: None,
        }
    }

    /// The id in the log, for the protocol to send back in its own header.
    pub fn request_id(&self) -> &str {
        &self.record.id
    }

    /// For a protocol whose paths do not say what is asked for. The label goes into the log and the
    /// metrics, so it must come from a fixed table, and so must the request's method.
    pub fn name_action(&mut self, operation: Operation, label: &'static str) {
        self.record.route.operation = Some(operation);
        self.record.route.label = label;
        self.record.action = Some(label);
    }

    /// For a path by which an admin acts in any project. More of its requests are audited than a
    /// member's.
    pub fn mark_admin_in_project(&mut self) {
        self.record.is_admin_in_project = true;
    }

    /// Whether a page of a listed origin is asking what it may do. A browser sends no token then.
    pub fn is_preflight(&self) -> bool {
        let request = self.record.request;
        let origins = &self.port.settings.cors_origins;
        request.method == Method::OPTIONS
            && browsers::listed_origin(origins, &request.headers).is_some()
    }

    /// The checks that come before the caller is known.
    pub fn admit(&mut self) -> Result<()> {
        self.admit_action()?;
        self.reserve_head(NO_PROJECT)?;

        // A link on another site may lead to the console, whose files hold nothing.
        let is_console = self.record.route.operation == Some(Operation::Console);
        if self.port.service.is_open() && !is_console {
            let origins = &self.port.settings.cors_origins;
            browsers::refuse_other_sites(origins, self.port.is_on_loopback, self.record.request)?;
        }
        Ok(())
    }

    /// The part of [`admit`](Self::admit) that depends on what is asked for. Call it again if only
    /// the body has told that.
    pub fn admit_action(&mut self) -> Result<()> {
        // Given back first, so that the request does not count twice.
        self.spare_permit = None;
        self.spare_permit = self.admit_on_spare_connection()?;
        Ok(())
    }

    /// Refuses a caller whose role is too weak, and logs the start of an admin action.
    pub fn authorize(&self, principal: Option<&Principal>, operation: Operation) -> Result<()> {
        self.port.service.authorize(principal, operation)?;
        if operation.is_audited() {
            self.record.audit_start(principal);
        }
        Ok(())
    }

    /// Logs the start of an action on a queue, if it is one for the audit log. Call it before
    /// anything is changed.
    pub fn audit_queue(&mut self, principal: Option<&Principal>, project: &str, queue: &Queue) {
        if self.record.is_audited_on_queue() {
            self.record.project = Some(project.to_owned());
            self.record.queue = Some(queue.name().to_owned());
            self.record.audit_start(principal);
        }
    }

    /// The body with any gzip undone. From here on, the request's memory counts against `account`.
    pub async fn read_body(&mut self, operation: Operation, account: &str) -> Result<RequestBody> {
        self.reserve_head(account)?;
        // A stranger gets no buffer to hold.
        if operation.permission() == Permission::Nothing {
            return Ok(RequestBody::default());
        }

        let limits = self.port.service.limits();
        let reader = BodyReader {
            outcome_bytes: operation.outcome_bytes(limits),
            ..body_reader(self.port, operation.body_bytes_max(limits).into(), account)
        };
        let body = reader
            .read(&mut self.body, &self.record.request.headers)
            .await?;
        self.end_body();
        Ok(body)
    }

    /// The same for a body that a signature covers, and that therefore cannot be zipped. The
    /// operation need not be known yet. `parsed_bytes_max` gives the most that will be made from it.
    pub async fn read_signed_body(
        &mut self,
        bytes_max: u64,
        parsed_bytes_max: fn(&[u8]) -> usize,
        project: &str,
    ) -> Result<RequestBody> {
        // Anyone can name a project's key. Until the signature is checked, that must not be enough
        // to use up the project's own share.
        let is_closed = !self.port.service.is_open();
        let unproven_account = is_closed.then(|| [NO_PROJECT, project].concat());
        let unproven_account = unproven_account.as_deref();
        self.reserve_head(unproven_account.unwrap_or(project))?;

        let reader = BodyReader {
            unproven_account,
            ..body_reader(self.port, bytes_max, project)
        };
        let headers = &self.record.request.headers;
        let body = reader
            .read_unencoded(&mut self.body, headers, parsed_bytes_max)
            .await?;
        self.end_body();
        Ok(body)
    }

    /// The first few kilobytes of the body of a request that will be refused, to choose the words.
    pub async fn read_start(&mut self) -> Vec<u8> {
        request::read_start(&mut self.body).await
    }

    /// Ends the exchange unrecorded, so that another protocol can answer. Gives what is unread.
    pub fn abandon(self) -> Body {
        self.body
    }

    /// Logs and counts the request, and encodes its reply.
    pub async fn finish(
        mut self,
        mut response: Response,
        ending: Ending<'_>,
    ) -> http::Response<Body> {
        // Compressing can take a while, and needs neither.
        self.head_memory = None;
        self.spare_permit = None;

        let port = self.port;
        let request = self.record.request;
        let principal = ending.principal;
        let project = ending.project;
        self.record.end(response.status(), &ending);

        if !port.service.is_open() && principal.is_none() {
            response.extensions_mut().insert(Anonymous);
        }
        // Told in time, a client does not send its next request into a connection that is closing.
        if self.closes_connection() {
            response
                .headers_mut()
                .insert(CONNECTION, HeaderValue::from_static("close"));
        }
        browsers::add_cors_headers(&port.settings.cors_origins, request, response.headers_mut());

        let account = if project.is_empty() {
            NO_PROJECT
        } else {
            project
        };
        encode(port, request, account, response).await
    }

    fn closes_connection(&self) -> bool {
        let request = self.record.request;
        request.version <= Version::HTTP_11
            && (!self.body_is_read
                || is_on_spare_connection(request)
                || self.port.node.is_stopping())
    }

    fn end_body(&mut self) {
        self.body_is_read = true;
        if let Some(memory) = &mut self.head_memory {
            memory.resize(self.head_bytes);
        }
    }

    fn reserve_head(&mut self, account: &str) -> Result<()> {
        // Given back first, so that the head is not counted twice.
        self.head_memory = None;
        let bytes = self.head_bytes + self.unread_bytes;
        self.head_memory = self.port.capacity.reserve_head(account, bytes)?;
        Ok(())
    }

    /// When the connections have run out, health checks are always answered, and a few other
    /// requests at a time.
    fn admit_on_spare_connection(&self) -> Result<Option<SemaphorePermit<'a>>> {
        let operation = self.record.route.operation;
        if !is_on_spare_connection(self.record.request)
            || operation.is_some_and(Operation::is_health_check)
        {
            return Ok(None);
        }

        // It is mostly workers that use up the connections. A crowd of them must leave some for
        // the posts that they wait for.
        let permits = &self.port.capacity.spare_requests;
        let kept_from_claims = capacity::spare_connections(&self.port.settings) / 4;
        let is_claim = operation == Some(Operation::CreateClaim);
        if is_claim && permits.available_permits() <= kept_from_claims {
            return Err(Error::TooManyConnections);
        }
        permits
            .try_acquire()
            .map(Some)
            .map_err(|_| Error::TooManyConnections)
    }
}

fn body_reader<'a>(port: &'a Port, bytes_max: u64, account: &'a str) -> BodyReader<'a> {
    let admission = port.service.admission();
    BodyReader {
        bytes_max,
        outcome_bytes: 0,
        time_max: port.settings.client_time_max(),
        deadline: admission.deadline(),
        capacity: &port.capacity,
        admission,
        project: account,
        unproven_account: None,
    }
}
