//! What the connections share, and which protocol gets a request.

use std::sync::Arc;

use axum::Router;
use hyper::body::Incoming;
use hyper_util::rt::TokioExecutor;
use hyper_util::server::conn::auto::Builder;
use tokio::sync::Notify;

use super::read_buffers::ReadBuffers;
use crate::capacity::STREAM_WINDOW_BYTES;
use crate::port::Port;
use crate::settings::HttpSettings;

const STREAMS_PER_CONNECTION_MAX: u32 = 256;

/// One wire protocol on the API port.
pub struct Protocol {
    /// Whether a request is this protocol's, going by its head alone.
    pub recognizes: fn(&http::Request<Incoming>) -> bool,
    /// Answers each request inside an [`Exchange`](crate::Exchange).
    pub router: Router,
}

pub(super) struct Server {
    pub port: Arc<Port>,
    pub builder: Builder<TokioExecutor>,
    pub read_buffers: Arc<ReadBuffers>,
    /// Tells the spare connections that they have run out too.
    pub spare_pressure: Notify,
    protocols: Vec<Protocol>,
    /// Answers 404, should no protocol recognise a request.
    unrecognized: Router,
}

impl Server {
    pub fn new(port: Arc<Port>, protocols: Vec<Protocol>) -> Self {
        let head_bytes_max = port.settings.max_header_bytes as usize;
        Self {
            builder: builder(&port.settings),
            read_buffers: Arc::new(ReadBuffers::new(head_bytes_max)),
            spare_pressure: Notify::new(),
            port,
            protocols,
            unrecognized: Router::new(),
        }
    }

    pub fn router_for(&self, request: &http::Request<Incoming>) -> &Router {
        let protocol = self
            .protocols
            .iter()
            .find(|protocol| (protocol.recognizes)(request));
        protocol.map_or(&self.unrecognized, |protocol| &protocol.router)
    }
}

fn builder(settings: &HttpSettings) -> Builder<TokioExecutor> {
    let mut builder = Builder::new(TokioExecutor::new());
    // Zaqar sends `Location`, and a shell script may look for it in that case.
    builder
        .http1()
        .max_buf_size(settings.max_header_bytes as usize)
        .title_case_headers(true);

    // The streams that wait for memory must not use up the connection's window, which the others
    // need to finish.
    let connection_window_bytes = 2 * STREAM_WINDOW_BYTES * STREAMS_PER_CONNECTION_MAX;
    builder
        .http2()
        .max_header_list_size(settings.max_header_bytes)
        .max_concurrent_streams(STREAMS_PER_CONNECTION_MAX)
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(connection_window_bytes);
    builder
}
