//! A small HTTP client for a Quorate cluster: one keep-alive connection, and the URLs to fail over
//! to.

mod lean;
mod reply;
mod streamed;
mod url;

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
pub use lean::LeanClient;
use quorate_tls::Stream;
pub use quorate_tls::Trust;
pub use reply::{Error, Reply};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};
pub use url::Url;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const REPLY_TIMEOUT: Duration = Duration::from_secs(20);
const REPLY_BYTES_MAX: usize = 256 << 20;
/// Long enough for an election, or for a lone node to restart.
const FAILOVER_TIME: Duration = Duration::from_secs(10);
const FAILOVER_PAUSE: Duration = Duration::from_millis(200);

pub struct Client {
    /// The first is the one in use.
    urls: Vec<Url>,
    headers: HeaderMap,
    trust: Trust,
    /// Where to connect, in place of what the host resolves to.
    addresses: Option<Vec<SocketAddr>>,
    connection: Option<SendRequest<Full<Bytes>>>,
}

#[must_use]
pub struct Request<'a> {
    client: &'a mut Client,
    method: Method,
    path: String,
    headers: HeaderMap,
    body: Bytes,
    timeout: Duration,
    is_repeatable: bool,
}

/// The copy makes a connection of its own.
impl Clone for Client {
    fn clone(&self) -> Self {
        Self {
            urls: self.urls.clone(),
            headers: self.headers.clone(),
            trust: self.trust.clone(),
            addresses: self.addresses.clone(),
            connection: None,
        }
    }
}

impl Client {
    /// # Panics
    /// If there is no URL.
    pub fn new(urls: Vec<Url>) -> Self {
        assert!(!urls.is_empty(), "a client needs a URL");
        Self {
            urls,
            headers: HeaderMap::new(),
            trust: Trust::default(),
            addresses: None,
            connection: None,
        }
    }

    pub fn trusting(self, trust: Trust) -> Self {
        Self { trust, ..self }
    }

    /// Sends the header with every request.
    pub fn with_header(mut self, name: &'static str, value: HeaderValue) -> Self {
        self.headers.insert(HeaderName::from_static(name), value);
        self
    }

    pub fn with_headers(mut self, headers: &HeaderMap) -> Self {
        self.headers.extend(headers.clone());
        self
    }

    pub fn pinned_to(self, addresses: Vec<SocketAddr>) -> Self {
        Self {
            addresses: Some(addresses),
            ..self
        }
    }

    pub fn without_header(mut self, name: &'static str) -> Self {
        self.headers.remove(name);
        self
    }

    /// A copy that starts at the URL `steps` further on, for spreading clients over the nodes.
    pub fn rotated(&self, steps: usize) -> Self {
        let mut client = self.clone();
        client.urls.rotate_left(steps % self.urls.len());
        client
    }

    pub fn url(&self) -> &Url {
        &self.urls[0]
    }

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

    /// Goes on to the next URL.
    pub fn fail_over(&mut self) {
        self.urls.rotate_left(1);
        self.connection = None;
    }

    async fn open_stream(&self) -> Result<Stream<TcpStream>, Error> {
        let connect = async {
            let stream = match &self.addresses {
                Some(addresses) => TcpStream::connect(&addresses[..]).await?,
                None => TcpStream::connect(self.url().socket_address()).await?,
            };
            stream.set_nodelay(true)?;
            let (host, _) = self.url().socket_address();
            if self.url().is_secure {
                self.trust.connect(host, stream).await
            } else {
                Ok(Stream::Left(stream))
            }
        };
        let connected = timeout(CONNECT_TIMEOUT, connect)
            .await
            .unwrap_or_else(|elapsed| Err(elapsed.into()));
        connected.map_err(|cause| self.not_sent(cause))
    }

    async fn connect(&self) -> Result<SendRequest<Full<Bytes>>, Error> {
        let stream = TokioIo::new(self.open_stream().await?);
        let (sender, connection) = http1::handshake(stream)
            .await
            .map_err(|cause| self.not_sent(cause))?;
        tokio::spawn(connection);
        Ok(sender)
    }

    fn not_sent(&self, cause: impl ToString) -> Error {
        Error::NotSent {
            url: self.url().to_string(),
            cause: cause.to_string(),
        }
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

    pub fn header(mut self, name: &'static str, value: HeaderValue) -> Self {
        self.headers.insert(HeaderName::from_static(name), value);
        self
    }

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

    /// Tries the current URL, once. Any status is a reply.
    pub async fn send(mut self) -> Result<Reply, Error> {
        self.exchange().await
    }

    /// Tries the URLs in turn for some seconds, but never repeats a POST that may have had an
    /// effect, unless it is [`repeatable`](Self::repeatable). A status from 400 up is an error.
    pub async fn send_with_failover(mut self) -> Result<Reply, Error> {
        let (started, url_count) = (Instant::now(), self.client.urls.len());
        let is_repeatable = self.method != Method::POST || self.is_repeatable;
        let (mut attempts, mut has_reached_a_node) = (0, false);
        loop {
            let error = match self.exchange().await.and_then(Reply::into_success) {
                Err(error)
                    if error.is_transient() && (is_repeatable || !error.may_have_happened()) =>
                {
                    error
                }
                result => return result,
            };
            attempts += 1;
            has_reached_a_node |= !matches!(error, Error::NotSent { .. });
            self.client.fail_over();
            if attempts % url_count == 0 {
                // If nothing listens at any URL, it is more likely a typing mistake than a restart.
                if !has_reached_a_node || started.elapsed() > FAILOVER_TIME {
                    return Err(error);
                }
                tokio::time::sleep(FAILOVER_PAUSE).await;
            }
        }
    }

    /// Tries the current URL, once, and leaves the reply's body unread.
    pub async fn status(mut self) -> Result<StatusCode, Error> {
        Ok(timeout(self.timeout, self.start())
            .await
            .map_err(|_| self.timed_out())??
            .0
            .status())
    }

    /// For a reply that is too long to hold. The timeout covers the wait for its headers.
    pub async fn stream(mut self) -> Result<Incoming, Error> {
        let (response, _connection) = timeout(self.timeout, self.start())
            .await
            .map_err(|_| self.timed_out())??;
        match response.status() {
            StatusCode::OK => Ok(response.into_body()),
            _ => Err(self.collect(response).await?.into_error()),
        }
    }

    async fn exchange(&mut self) -> Result<Reply, Error> {
        let limit = self.timeout;
        let exchange = async {
            let (response, connection) = self.start().await?;
            let reply = self.collect(response).await?;
            self.client.connection = Some(connection);
            Ok(reply)
        };
        timeout(limit, exchange)
            .await
            .map_err(|_| self.timed_out())?
    }

    fn build<B>(&self, body: B) -> Result<http::Request<B>, Error> {
        let mut request = http::Request::new(body);
        let url = self.client.url();
        *request.uri_mut() = url
            .target(&self.path)
            .ok_or_else(|| Error::BadPath(self.path.clone()))?;
        *request.method_mut() = self.method.clone();
        *request.headers_mut() = self.headers.clone();
        request
            .headers_mut()
            .entry(HOST)
            .or_insert_with(|| url.host_header());
        Ok(request)
    }

    async fn start(&mut self) -> Result<(Response<Incoming>, SendRequest<Full<Bytes>>), Error> {
        let mut request = self.build(Full::new(self.body.clone()))?;
        if let Some(mut connection) = self.client.connection.take()
            && connection.ready().await.is_ok()
        {
            match connection.try_send_request(request).await {
                Ok(response) => return Ok((response, connection)),
                // The server had closed the idle connection, and nothing was written to it.
                Err(mut error) => {
                    request = error
                        .take_message()
                        .ok_or_else(|| self.no_reply(error.into_error()))?
                }
            }
        }
        let mut connection = self.client.connect().await?;
        Ok((
            connection
                .send_request(request)
                .await
                .map_err(|error| self.no_reply(error))?,
            connection,
        ))
    }

    async fn collect(&self, response: Response<Incoming>) -> Result<Reply, Error> {
        let (head, body) = response.into_parts();
        let body = Limited::new(body, REPLY_BYTES_MAX)
            .collect()
            .await
            .map_err(|error| self.no_reply(error))?;
        Ok(Reply {
            status: head.status,
            headers: head.headers,
            body: body.to_bytes(),
        })
    }

    fn no_reply(&self, cause: impl ToString) -> Error {
        Error::NoReply {
            url: self.client.url().to_string(),
            cause: cause.to_string(),
        }
    }

    fn timed_out(&self) -> Error {
        self.no_reply(format_args!("timed out after {:?}", self.timeout))
    }
}
