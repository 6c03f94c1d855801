//! Builds responses. Replies that hold clients' JSON are written piece by piece, so that it comes back byte for byte.

use std::io::Write;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, LOCATION};
use http::{HeaderName, HeaderValue, StatusCode};
use quorate_state_machine::Message;
use serde::Serialize;

use crate::call::Call;
use crate::checksum::checksum;

pub(crate) enum Content {
    Whole(Bytes),
    Stream(axum::body::Body),
}

pub(crate) type Response = http::Response<Content>;

const JSON: HeaderValue = HeaderValue::from_static("application/json; charset=utf-8");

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
pub(crate) fn with_header(mut response: Response, name: HeaderName, value: impl Into<Bytes>) -> Response {
    if let Ok(value) = HeaderValue::from_maybe_shared(value.into()) {
        response.headers_mut().insert(name, value);
    }
    response
}

pub(crate) fn located(response: Response, path: String) -> Response {
    with_header(response, LOCATION, path)
}

pub(crate) fn iso_time(unix_s: u64) -> String {
    jiff::Timestamp::from_second(unix_s as i64).unwrap_or(jiff::Timestamp::MAX).to_string()
}

/// How a reply shows its messages.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Shown {
    Read,
    Claimed,
    Popped,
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
        serde_json::to_writer(&mut self.0, value).expect("replies have only text keys, and memory takes any write");
        self
    }

    pub fn plain(&mut self, text: impl std::fmt::Display) -> &mut Self {
        write!(self.0, "{text}").expect("memory takes any write");
        self
    }

    /// Writes the items with commas between them.
    pub fn each<T>(&mut self, items: impl IntoIterator<Item = T>, mut write: impl FnMut(&mut Self, T)) -> &mut Self {
        for (index, item) in items.into_iter().enumerate() {
            write(self.raw(if index == 0 { "" } else { "," }), item);
        }
        self
    }

    /// An object whose values are JSON text.
    pub fn object<'a>(&mut self, fields: impl IntoIterator<Item = (&'a str, &'a str)>) -> &mut Self {
        self.raw("{").each(fields, |out, (key, value)| _ = out.value(key).raw(":").raw(value)).raw("}")
    }

    /// The `links` of a page. An empty page has none, or clients would follow it for ever.
    pub fn links(&mut self, call: &Call<'_>, path: &str, marker: Option<&str>) -> &mut Self {
        let href = marker.map(|marker| format!("{path}?{}", call.query.with_marker(marker)));
        self.raw(r#""links":["#)
            .each(href, |out, href| _ = out.raw(r#"{"rel":"next","href":"#).value(&href).raw("}"))
            .raw("]")
    }

    pub fn messages(&mut self, call: &Call<'_>, messages: &[Message], shown: Shown) -> &mut Self {
        let queue_path = call.queue_path();
        self.0.reserve(messages.iter().map(|message| message.body.len() + queue_path.len() + 192).sum());
        self.raw("[").each(messages, |out, message| _ = out.message(call, &queue_path, message, shown)).raw("]")
    }

    /// python-zaqarclient raises on any key that Zaqar does not send, so none may be added here.
    pub fn message(&mut self, call: &Call<'_>, queue_path: &str, message: &Message, shown: Shown) -> &mut Self {
        self.raw("{");
        if !call.is_v1() {
            self.raw(r#""id":""#).plain(message.id).raw(r#"","#);
        }
        if shown == Shown::Popped {
            self.raw(r#""claim_id":null,"claim_count":"#).value(&message.claim_count);
        } else {
            self.raw(r#""href":""#).raw(queue_path).raw("/messages/").plain(message.id);
            if let Some(claim) = message.claim.filter(|_| shown == Shown::Claimed || !call.is_v1()) {
                self.raw("?claim_id=").plain(claim);
            }
            self.raw("\"");
        }
        self.raw(r#","ttl":"#).value(&message.ttl_s).raw(r#","age":"#).value(&message.age_s);
        if call.app.settings.behaviour.checksums && !call.is_v1() {
            self.raw(r#","checksum":"#).value(&checksum(&message.body));
        }
        self.raw(r#","body":"#).raw(&message.body).raw("}")
    }

    /// A bare array in v1, and `{"messages": [...]}` later.
    pub fn message_collection(&mut self, call: &Call<'_>, messages: &[Message], shown: Shown) -> &mut Self {
        match call.is_v1() {
            true => self.messages(call, messages, shown),
            false => self.raw(r#"{"messages":"#).messages(call, messages, shown).raw("}"),
        }
    }

    pub fn reply(&mut self, status: StatusCode) -> Response {
        typed(status, JSON, Content::Whole(std::mem::take(&mut self.0).into()))
    }
}
