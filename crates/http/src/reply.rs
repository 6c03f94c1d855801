//! A reply as a protocol builds it, before it is encoded.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderName, HeaderValue, StatusCode};

pub enum Content {
    /// Compressed if the client allows, and counted in the reply budget until it is sent.
    Whole(Bytes),
    /// Not compressed, and counted in the reply budget until it is sent.
    Piecewise(Piecewise),
    /// Sent as it is. Its source must bound its own memory.
    Stream(axum::body::Body),
}

/// A body that is far longer than what it is made from, and so is made as the client takes it.
pub struct Piecewise {
    /// Of all the pieces together.
    pub length_bytes: usize,
    /// The memory that `pieces` holds, with one piece.
    pub held_bytes: usize,
    pub pieces: Box<dyn Iterator<Item = Bytes> + Send>,
}

pub type Response = http::Response<Content>;

pub fn empty(status: StatusCode) -> Response {
    let mut response = Response::new(Content::Whole(Bytes::new()));
    *response.status_mut() = status;
    response
}

pub fn typed(status: StatusCode, media_type: HeaderValue, content: Content) -> Response {
    let mut response = empty(status).map(|_| content);
    response.headers_mut().insert(CONTENT_TYPE, media_type);
    response
}

/// Adds a header, unless the text cannot be one.
pub fn with_header(mut response: Response, name: HeaderName, value: impl Into<Bytes>) -> Response {
    if let Ok(value) = HeaderValue::from_maybe_shared(value.into()) {
        response.headers_mut().insert(name, value);
    }
    response
}
