//! JSON replies, and the few others that REST has.

use std::fmt::Display;
use std::io::Write;

use bytes::Bytes;
use http::header::LOCATION;
use http::{HeaderValue, StatusCode};
use jiff::Timestamp;
pub(crate) use quorate_http::reply::{Content, Response, empty, typed, with_header};
use serde::Serialize;

pub(crate) const JSON: HeaderValue = HeaderValue::from_static("application/json; charset=utf-8");

pub(crate) fn no_content() -> Response {
    empty(StatusCode::NO_CONTENT)
}

pub(crate) fn json(status: StatusCode, value: &impl Serialize) -> Response {
    JsonText::default().value(value).reply(status)
}

pub(crate) fn located(response: Response, path: String) -> Response {
    with_header(response, LOCATION, path)
}

pub(crate) fn iso_time(unix_s: u64) -> String {
    Timestamp::from_second(unix_s as i64)
        .unwrap_or(Timestamp::MAX)
        .to_string()
}

#[derive(Serialize)]
struct Link {
    rel: &'static str,
    href: String,
}

/// JSON that is written from left to right.
#[derive(Default)]
pub(crate) struct JsonText(Vec<u8>);

impl JsonText {
    pub fn with_capacity(bytes: usize) -> Self {
        Self(Vec::with_capacity(bytes))
    }

    /// Adds text that is JSON already, or needs no escaping where it stands.
    pub fn raw(&mut self, text: impl AsRef<[u8]>) -> &mut Self {
        self.0.extend_from_slice(text.as_ref());
        self
    }

    /// The same for an id, or anything else that displays as such text.
    pub fn display(&mut self, text: impl Display) -> &mut Self {
        write!(self.0, "{text}").expect("memory takes any write");
        self
    }

    pub fn value(&mut self, value: &(impl Serialize + ?Sized)) -> &mut Self {
        serde_json::to_writer(&mut self.0, value)
            .expect("replies have only text keys, and memory takes any write");
        self
    }

    /// Writes the items with commas between them.
    pub fn each<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut write: impl FnMut(&mut Self, T),
    ) -> &mut Self {
        for (index, item) in items.into_iter().enumerate() {
            if index > 0 {
                self.raw(",");
            }
            write(self, item);
        }
        self
    }

    /// An object whose values are JSON text.
    pub fn object<'a>(
        &mut self,
        fields: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> &mut Self {
        self.raw("{");
        self.each(fields, |out, (key, value)| {
            out.value(key).raw(":").raw(value);
        });
        self.raw("}")
    }

    /// The `links` of a page. An empty page has none, or clients would follow it for ever.
    pub fn links(&mut self, next_page: Option<String>) -> &mut Self {
        let next = next_page.map(|href| Link { rel: "next", href });
        self.raw(r#""links":"#).value(next.as_slice())
    }

    pub fn into_bytes(mut self) -> Bytes {
        self.0.shrink_to_fit();
        self.0.into()
    }

    pub fn reply(&mut self, status: StatusCode) -> Response {
        let text = std::mem::take(&mut self.0);
        typed(status, JSON, Content::Whole(text.into()))
    }
}
