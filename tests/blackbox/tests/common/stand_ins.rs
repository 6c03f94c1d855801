//! Servers on loopback for a node to call.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use quorate_harness::{Port, eventually};
use quorate_tls::{ApiTls, Stream};
use serde_json::Value;
use tokio::net::TcpListener;

#[derive(Debug, Clone)]
pub struct Received {
    pub head: Parts,
    pub text: String,
    pub at: Instant,
}

impl Received {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.head
            .headers
            .get(name)
            .map(|value| value.to_str().unwrap())
    }
}

/// `None` is no answer, ever.
pub type Reaction = Option<Response<Full<Bytes>>>;
type Behaviour = Box<dyn FnMut(&Received) -> Reaction + Send>;

pub fn status(status: u16) -> Reaction {
    Response::builder()
        .status(status)
        .body(Full::default())
        .ok()
}

/// An HTTP server that keeps what it is sent. It stops with the test's runtime.
pub struct Hook {
    port: Port,
    scheme: &'static str,
    state: Arc<Mutex<(Vec<Received>, Behaviour)>>,
}

impl Hook {
    /// Refuses connections until it is told to listen.
    pub fn closed() -> Self {
        let state = Arc::new(Mutex::new((
            Vec::new(),
            Box::new(|_: &Received| status(200)) as Behaviour,
        )));
        Self {
            port: Port::reserve(),
            scheme: "http",
            state,
        }
    }

    pub async fn start() -> Self {
        Self::closed().listen(None).await
    }

    pub async fn answering(behaviour: impl FnMut(&Received) -> Reaction + Send + 'static) -> Self {
        let hook = Self::start().await;
        hook.behave(behaviour);
        hook
    }

    pub async fn listen(self, tls: Option<ApiTls>) -> Self {
        let listener = TcpListener::bind(self.port.address()).await.unwrap();
        let state = self.state.clone();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let tls = Arc::new(tls);
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let state = state.clone();
                let tls = tls.clone();
                tokio::spawn(async move {
                    let stream = match &*tls {
                        Some(tls) => tls.accept(stream).await.ok()?,
                        None => Stream::Left(stream),
                    };
                    let service = service_fn(|request| answer(state.clone(), request));
                    http1::Builder::new()
                        .serve_connection(TokioIo::new(stream), service)
                        .await
                        .ok()
                });
            }
        });
        Self { scheme, ..self }
    }

    /// Forgets what has been received, so that all that is kept met the new behaviour.
    pub fn behave(&self, behaviour: impl FnMut(&Received) -> Reaction + Send + 'static) {
        *self.state.lock().unwrap() = (Vec::new(), Box::new(behaviour));
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}://{}{path}", self.scheme, self.port.address())
    }

    pub fn received(&self) -> Vec<Received> {
        self.state.lock().unwrap().0.clone()
    }

    pub async fn wait_for(&self, count: usize) -> Vec<Received> {
        let what = format!("{} has had {count} requests", self.url(""));
        eventually(&what, async || {
            Some(self.received()).filter(|all| all.len() >= count)
        })
        .await
    }

    /// The distinct numbers that notifications have brought, in rising order.
    pub fn numbers(&self) -> Vec<u64> {
        let mut numbers: Vec<_> = self
            .received()
            .iter()
            .filter_map(|one| one.json()["body"].as_u64())
            .collect();
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }
}

async fn answer(
    state: Arc<Mutex<(Vec<Received>, Behaviour)>>,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let (head, body) = request.into_parts();
    // The body is cut short if the node is killed.
    let reaction = body.collect().await.ok().and_then(|body| {
        let text = String::from_utf8(body.to_bytes().into()).unwrap();
        let received = Received {
            head,
            text,
            at: Instant::now(),
        };
        let mut state = state.lock().unwrap();
        state.0.push(received.clone());
        state.1(&received)
    });
    match reaction {
        Some(response) => Ok(response),
        None => std::future::pending().await,
    }
}
