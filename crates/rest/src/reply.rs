//! Builds responses. Replies that hold clients' JSON are written piece by piece, so that it comes
//! back byte for byte.

use std::io::Write;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, LOCATION};
use http::{HeaderName, HeaderValue, StatusCode};
use serde::Serialize;

use crate::call::Call;

pub(crate) enum Content {
    Whole(Bytes),
    Stream(axum::body::Body),
}

pub(crate) type Response = http::Response<Content>;

pub(crate) const JSON: HeaderValue = HeaderValue::from_static("application/json; charset=utf-8");

pub(crate) fn empty(status: StatusCode) -> Response {
    let mut response = Response::new(Content::Whole(Bytes::new()));
    *response.status_mut() = status;
    response
}

pub(crate) fn no_content() -> Response {
    empty(StatusCode::NO_CONTENT)
}

pub(crate) fn typed(status: StatusCode, media_type: HeaderValue, content: Content) -> Response {
    let mut response = empty(status).map(|_| content);
    response.headers_mut().insert(CONTENT_TYPE, media_type);
    response
}

pub(crate) fn json(status: StatusCode, value: &impl Serialize) -> Response {
    JsonText::default().value(value).reply(status)
}

/// Adds a header, unless the text cannot be one.
pub(crate) fn with_header(
    mut response: Response,
    name: HeaderName,
    value: impl Into<Bytes>,
) -> Response {
    if let Ok(value) = HeaderValue::from_maybe_shared(value.into()) {
        response.headers_mut().insert(name, value);
    }
    response
}

pub(crate) fn located(response: Response, path: String) -> Response {
    with_header(response, LOCATION, path)
}

pub(crate) fn iso_time(unix_s: u64) -> String {
    jiff::Timestamp::from_second(unix_s as i64)
        .unwrap_or(jiff::Timestamp::MAX)
        .to_string()
}

#[derive(Default)]
pub(crate) struct JsonText(Vec<u8>);

impl JsonText {
    /// Adds text that is JSON already, or needs no escaping where it stands.
    pub fn raw(&mut self, text: impl AsRef<[u8]>) -> &mut Self {
        self.0.extend_from_slice(text.as_ref());
        self
    }

    pub fn value(&mut self, value: &(impl Serialize + ?Sized)) -> &mut Self {
        serde_json::to_writer(&mut self.0, value)
            .expect("replies have only text keys, and memory takes any write");
        self
    }

    pub fn plain(&mut self, text: impl std::fmt::Display) -> &mut Self {
        write!(self.0, "{text}").expect("memory takes any write");
        self
    }

    /// Writes the items with commas between them.
    pub fn each<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut write: impl FnMut(&mut Self, T),
    ) -> &mut Self {
        for (index, item) in items.into_iter().enumerate() {
            write(self.raw(if index == 0 { "" } else { "," }), item);
        }
        self
    }

    /// An object whose values are JSON text.
    pub fn object<'a>(
        &mut self,
        fields: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> &mut Self {
        self.raw("{")
            .each(fields, |out, (key, value)| {
                _ = out.value(key).raw(":").raw(value)
            })
            .raw("}")
    }

    /// The `links` of a page. An empty page has none, or clients would follow it for ever.
    pub fn links(&mut self, call: &Call<'_>, path: &str, marker: Option<&str>) -> &mut Self {
        let href = marker.map(|marker| format!("{path}?{}", call.query.with_marker(marker)));
        self.raw(r#""links":["#)
            .each(href, |out, href| {
                _ = out.raw(r#"{"rel":"next","href":"#).value(&href).raw("}")
            })
            .raw("]")
    }

    pub fn reserve(&mut self, bytes: usize) {
        self.0.reserve_exact(bytes);
    }

    pub fn into_bytes(mut self) -> Bytes {
        self.0.shrink_to_fit();
        self.0.into()
    }

    pub fn reply(&mut self, status: StatusCode) -> Response {
        typed(
            status,
            JSON,
            Content::Whole(std::mem::take(&mut self.0).into()),
        )
    }
}
