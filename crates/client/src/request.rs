//! Builds a request, sends it, and fails over to other nodes.

use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Uri};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use reqwest::Body;
use serde::Serialize;
use tokio::time::{Instant, sleep, timeout};

use crate::client::Client;
use crate::direct::{self, PartsBody};
use crate::pooled::{Pool, cause_of};
use crate::reply::{Error, Reply, unexpected};
use crate::sigv4::{Signable, Signer};

pub(crate) const REPLY_TIMEOUT: Duration = Duration::from_secs(20);
pub(crate) const REPLY_BYTES_MAX: usize = 256 << 20;
/// Long enough for an election, or for a lone node to restart.
const FAILOVER_TIME: Duration = Duration::from_secs(10);
const FAILOVER_PAUSE: Duration = Duration::from_millis(200);

/// A request that has not been sent yet.
#[must_use]
pub struct Request<'a> {
    client: &'a mut Client,
    method: Method,
    path: String,
    headers: HeaderMap,
    body: Bytes,
    pub(crate) timeout: Duration,
    is_repeatable: bool,
    /// Boxed, so that it does not enlarge the future of every request.
    signer: Option<Box<Signer>>,
}

impl Client {
    /// `path` may have a query. It must be escaped already, and is sent as it is.
    pub fn request(&mut self, method: Method, path: impl Into<String>) -> Request<'_> {
        let headers = self.headers.clone();
        Request {
            client: self,
            method,
            path: path.into(),
            headers,
            body: Bytes::new(),
            timeout: REPLY_TIMEOUT,
            is_repeatable: false,
            signer: None,
        }
    }

    pub fn get(&mut self, path: impl Into<String>) -> Request<'_> {
        self.request(Method::GET, path)
    }

    pub fn put(&mut self, path: impl Into<String>) -> Request<'_> {
        self.request(Method::PUT, path)
    }

    pub fn post(&mut self, path: impl Into<String>) -> Request<'_> {
        self.request(Method::POST, path)
    }

    pub fn patch(&mut self, path: impl Into<String>) -> Request<'_> {
        self.request(Method::PATCH, path)
    }

    pub fn delete(&mut self, path: impl Into<String>) -> Request<'_> {
        self.request(Method::DELETE, path)
    }
}

impl Request<'_> {
    pub fn body(mut self, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self
    }

    pub fn json(self, body: &serde_json::Value) -> Self {
        self.body(body.to_string())
    }

    /// # Panics
    /// If `body` has no form in JSON, such as a map whose keys are not strings.
    pub fn json_body(self, body: &impl Serialize) -> Self {
        self.body(serde_json::to_vec(body).expect("the body has a form in JSON"))
    }

    pub fn header(mut self, name: &'static str, value: HeaderValue) -> Self {
        self.headers.insert(HeaderName::from_static(name), value);
        self
    }

    /// For each try, from connecting to the end of the reply. The default is 20 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Marks a POST that does no harm if it happens twice.
    pub fn repeatable(self) -> Self {
        Self {
            is_repeatable: true,
            ..self
        }
    }

    /// Signs each try with Signature Version 4: its host, its body and its ASCII headers.
    pub fn signed(self, signer: Signer) -> Self {
        Self {
            signer: Some(Box::new(signer)),
            ..self
        }
    }

    /// Tries the current URL, once. Any status is a reply.
    pub async fn send(mut self) -> Result<Reply, Error> {
        self.exchange().await
    }

    /// Tries the current URL, once. Only a success is a reply.
    pub async fn send_checked(mut self) -> Result<Reply, Error> {
        self.checked_exchange().await
    }

    /// Tries the URLs in turn for some seconds, but never repeats a POST that may have had an
    /// effect, unless it is [`repeatable`](Self::repeatable). Only a success is a reply. If any try
    /// of a write may have had its effect, the error says so.
    pub async fn send_with_failover(mut self) -> Result<Reply, Error> {
        let mut doubt = None;
        let result = self.try_in_turn(&mut doubt).await;
        match doubt {
            Some(doubt) if !self.method.is_safe() => {
                result.map_err(|error| error.in_doubt_since(doubt))
            }
            _ => result,
        }
    }

    /// Leaves in `doubt` the last error after which the request may have had its effect.
    async fn try_in_turn(&mut self, doubt: &mut Option<Error>) -> Result<Reply, Error> {
        let started = Instant::now();
        let is_repeatable = self.method != Method::POST || self.is_repeatable;
        let mut attempts = 0;
        let mut has_reached_a_node = false;

        loop {
            let error = match self.checked_exchange().await {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            if error.may_have_happened() {
                *doubt = Some(error.clone());
            }
            let is_safe_to_repeat = is_repeatable || !error.may_have_happened();
            if !error.is_transient() || !is_safe_to_repeat {
                return Err(error);
            }

            attempts += 1;
            has_reached_a_node |= !matches!(error, Error::NotSent { .. });
            self.client.fail_over();
            if attempts % self.client.url_count() == 0 {
                // If nothing listens at any URL, it is more likely a typing mistake than a restart.
                if !has_reached_a_node || started.elapsed() > FAILOVER_TIME {
                    return Err(error);
                }
                sleep(FAILOVER_PAUSE).await;
            }
        }
    }

    /// Tries the current URL, once, and leaves the reply's body unread.
    pub async fn status(mut self) -> Result<StatusCode, Error> {
        Ok(self.start_in_time().await?.status())
    }

    /// Like [`status`](Self::status), with a body of `parts` that are `bytes` long in all.
    ///
    /// This is for a server that may be anyone's. Its reply can take little memory, and the
    /// request has a connection of its own, which closes as soon as this ends or is dropped.
    pub async fn status_of_parts(
        self,
        parts: impl Iterator<Item = Bytes> + Unpin + Send + 'static,
        bytes: u64,
    ) -> Result<StatusCode, Error> {
        Ok(self.head_of_parts(parts, bytes).await?.status)
    }

    /// The same, with the reply's headers too.
    pub async fn head_of_parts(
        self,
        parts: impl Iterator<Item = Bytes> + Unpin + Send + 'static,
        bytes: u64,
    ) -> Result<http::response::Parts, Error> {
        let deadline = Instant::now() + self.timeout;
        let request = self.build(PartsBody {
            parts,
            bytes_left: bytes,
        })?;
        let head = direct::head(self.client, request, deadline).await?;
        head.ok_or_else(|| self.timed_out())
    }

    /// For a reply that is too long to hold. The timeout covers the wait for its head, and any
    /// status but 200 is an error, as is a web page.
    pub async fn download(mut self) -> Result<Body, Error> {
        let result = self.start_download().await;
        result.map_err(|error| self.with_advice(error))
    }

    async fn start_download(&mut self) -> Result<Body, Error> {
        let response = self.start_in_time().await?;
        let content_type = response.headers().get(CONTENT_TYPE);
        let is_page = content_type.is_some_and(|value| value.as_bytes().starts_with(b"text/html"));
        match response.status() {
            StatusCode::OK if is_page => Err(unexpected(StatusCode::OK, response.headers())),
            StatusCode::OK => Ok(response.into_body()),
            _ => Err(self.collect(response).await?.into_error()),
        }
    }

    async fn checked_exchange(&mut self) -> Result<Reply, Error> {
        let result = self.exchange().await;
        let checked = result.and_then(|reply| match self.client.expected_statuses {
            Some(statuses) => reply.into_expected(statuses(&self.method, &self.path)),
            None => reply.into_success(),
        });
        checked.map_err(|error| self.with_advice(error))
    }

    fn with_advice(&self, error: Error) -> Error {
        let advice = self.client.advice;
        match advice.and_then(|advice| advice(&error, self.client.url(), &self.headers)) {
            Some(advice) => error.with_remark(advice),
            None => error,
        }
    }

    async fn exchange(&mut self) -> Result<Reply, Error> {
        let time_max = self.timeout;
        let exchange = async {
            let (response, pool) = self.start().await?;
            let reply = self.collect(response).await?;
            self.client.pool = pool;
            Ok(reply)
        };
        let result = timeout(time_max, exchange).await;

        match result.unwrap_or_else(|_| Err(self.timed_out())) {
            // A read has no effect to be in doubt of.
            Err(error @ Error::NoReply { .. }) if !self.method.is_safe() => {
                Err(error.with_remark("the request may or may not have had its effect"))
            }
            result => result,
        }
    }

    async fn start_in_time(&mut self) -> Result<Response<Body>, Error> {
        let started = timeout(self.timeout, self.start()).await;
        let (response, _pool) = started.map_err(|_| self.timed_out())??;
        Ok(response)
    }

    /// Sends the request and waits for the reply's head. The pool is taken from the client, so
    /// that the connection is used again only if the caller reads the whole reply and puts it back.
    async fn start(&mut self) -> Result<(Response<Body>, Option<Pool>), Error> {
        let pool = self.client.pool.take();
        let url = self.client.url();

        // reqwest would dial a host that is an IP address, even if others are pinned.
        let is_pinned = self.client.pinned_addresses.is_some();
        let Some(whole_url) = url.for_reqwest(&self.path).filter(|_| !is_pinned) else {
            // Boxed, so that this rare case does not enlarge the future of every request.
            let response = Box::pin(self.start_direct()).await?;
            return Ok((response.map(Body::wrap), pool));
        };

        let request = self.build(self.body.clone())?;
        let pool = match pool {
            Some(pool) => pool,
            None => Pool::new(url, &self.client.roots)?,
        };
        let response = pool.send(url, whole_url, request).await?;
        Ok((response, Some(pool)))
    }

    pub(crate) async fn start_direct(&self) -> Result<Response<Incoming>, Error> {
        let request = self.build(Full::new(self.body.clone()))?;
        direct::send(self.client, request).await
    }

    fn build<B>(&self, body: B) -> Result<http::Request<B>, Error> {
        let url = self.client.url();
        let target = url
            .target(&self.path)
            .ok_or_else(|| Error::BadPath(self.path.clone()))?;
        let mut headers = self.headers.clone();
        headers.entry(HOST).or_insert_with(|| url.host_header());
        if let Some(signer) = &self.signer {
            self.add_signature(signer, &target, &mut headers)?;
        }

        let mut request = http::Request::new(body);
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = target;
        *request.headers_mut() = headers;
        Ok(request)
    }

    fn add_signature(
        &self,
        signer: &Signer,
        target: &Uri,
        headers: &mut HeaderMap,
    ) -> Result<(), Error> {
        let header_value = |text: &str| {
            let cause = "the access key or the region has a control character";
            HeaderValue::from_str(text).map_err(|_| Error::not_sent(self.client.url(), cause))
        };
        headers.insert("x-amz-date", header_value(signer.date())?);
        headers.remove(AUTHORIZATION);

        let signed: Vec<_> = headers
            .iter()
            .filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?)))
            .collect();
        let authorization = signer.authorization(Signable {
            method: self.method.as_str(),
            target: &target.to_string(),
            headers: &signed,
            body: &self.body,
        });
        headers.insert(AUTHORIZATION, header_value(&authorization)?);
        Ok(())
    }

    pub(crate) async fn collect(&self, response: Response<Body>) -> Result<Reply, Error> {
        let (head, body) = response.into_parts();
        let body = Limited::new(body, REPLY_BYTES_MAX)
            .collect()
            .await
            .map_err(|error| Error::no_reply(self.client.url(), cause_of(&*error)))?;

        Ok(Reply {
            status: head.status,
            headers: head.headers,
            body: body.to_bytes(),
        })
    }

    pub(crate) fn timed_out(&self) -> Error {
        let cause = format!("timed out after {:?}", self.timeout);
        Error::no_reply(self.client.url(), cause)
    }
}
