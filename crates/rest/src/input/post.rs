//! Reads the messages of a post.

use std::fmt::Arguments;

use bytes::Bytes;
use jiff::Timestamp;
use quorate_service::{DELIVER_IN_S, MessageRules, PRIORITIES, excerpt};
use quorate_state_machine::proto::new_message::Due;
use quorate_state_machine::proto::{Attribute, NewMessage};

use super::attribute_types;
use super::json::{self, Json, Object};
use crate::error::{ApiError, ApiResult};
use crate::routes::Version;

/// A post's body, and the rules that it is read by. It owns them, so that a long post can be read
/// on another thread.
pub(crate) struct PostReader {
    pub body: Bytes,
    pub charset: Option<String>,
    pub version: Version,
    pub rules: MessageRules,
}

impl PostReader {
    pub fn read(&self) -> ApiResult<Vec<NewMessage>> {
        let text = json::decode(&self.body, self.charset.as_deref())?;
        let document = Json::document(&text, self.rules.limits.max_json_depth)?;
        let items = match self.version {
            Version::V1 => self.v1_items(document)?,
            Version::V1_1 | Version::V2 => wrapped_items(document)?,
        };
        if items.is_empty() {
            return Err(ApiError::invalid("the post has no messages"));
        }

        let mut messages = Vec::with_capacity(items.len());
        for (index, item) in items.into_iter().enumerate() {
            let fields = item.object(format_args!("messages[{index}]"))?;
            messages.push(self.read_message(index, &fields)?);
        }
        Ok(messages)
    }

    /// The size of the bodies that are not slices of the request, because they have an envelope or
    /// the request had to be turned into UTF-8.
    pub fn copied_bytes(&self, messages: &[NewMessage]) -> usize {
        let bodies = messages.iter().map(|message| &message.body);
        bodies
            .filter(|body| !self.contains(body))
            .map(Bytes::len)
            .sum()
    }

    fn v1_items<'a>(&self, document: Option<Json<'a>>) -> ApiResult<Vec<Json<'a>>> {
        let example = r#"[{"ttl": 300, "body": ...}]"#;
        let document = document.ok_or_else(|| ApiError::no_body(example))?;
        let items = document.array("the body of a v1 post")?;

        let count = items.len();
        let count_max = self.rules.limits.v1_max_post_messages as usize;
        if count > count_max {
            return Err(ApiError::invalid(format!(
                "the post has {count} messages, but may have 1 to {count_max} in v1"
            )));
        }
        Ok(items)
    }

    fn read_message(&self, index: usize, fields: &Object<'_>) -> ApiResult<NewMessage> {
        let whole = |key, range| {
            let read =
                |value: Json<'_>| value.whole(format_args!("messages[{index}].{key}"), range);
            fields.get(key).map(read).transpose()
        };
        let mut message = NewMessage {
            ttl_s: whole("ttl", self.rules.limits.message_ttl())?,
            ..NewMessage::default()
        };
        if message.ttl_s.is_none() && self.version == Version::V1 {
            let (min, max) = self.rules.limits.message_ttl().into_inner();
            return Err(ApiError::invalid_body(format!(
                "messages[{index}] has no \"ttl\"; v1 needs one from {min} to {max}"
            )));
        }

        let is_v2 = self.version == Version::V2;
        if is_v2 {
            message.delay_s = whole("delay", self.rules.limits.message_delay())?;
        }

        let missing = || ApiError::invalid_body(format!("messages[{index}] has no \"body\""));
        let body = fields
            .get_even_null("body")
            .ok_or_else(missing)?
            .text()
            .as_bytes();
        message.body = if self.contains(body) {
            self.body.slice_ref(body)
        } else {
            Bytes::copy_from_slice(body)
        };

        if is_v2 {
            let what = format_args!("messages[{index}]");
            message.priority = whole("priority", PRIORITIES)?;
            message.due = read_due(what, fields)?;

            let group = fields.get("group");
            let group = group.map(|group| group.string(format_args!("{what}.group")));
            let mut attributes = read_attributes(what, fields)?;
            attribute_types::apply(what, fields, &mut attributes)?;
            self.rules
                .attach(what, &mut message, group.transpose()?, attributes)?;
        }
        Ok(message)
    }

    /// Whether these bytes lie in the request's own buffer.
    fn contains(&self, bytes: &[u8]) -> bool {
        self.body.as_ptr_range().contains(&bytes.as_ptr())
    }
}

fn wrapped_items(document: Option<Json<'_>>) -> ApiResult<Vec<Json<'_>>> {
    let example = r#"{"messages": [{"body": ...}]}"#;
    let document = document.ok_or_else(|| ApiError::no_body(example))?;
    let fields = document.object("the body of a post after v1")?;
    fields.require("messages", "the body")?.array("messages")
}

fn read_due(what: Arguments<'_>, fields: &Object<'_>) -> ApiResult<Option<Due>> {
    match (fields.get("deliver_in"), fields.get("deliver_at")) {
        (None, None) => Ok(None),
        (Some(_), Some(_)) => Err(ApiError::invalid(format!(
            "{what}.deliver_in cannot go with deliver_at; give one of them"
        ))),
        (Some(seconds), None) => {
            let seconds = seconds.whole(format_args!("{what}.deliver_in"), DELIVER_IN_S)?;
            Ok(Some(Due::DeliverInS(seconds)))
        }
        (None, Some(time)) => {
            let text = time.string(format_args!("{what}.deliver_at"))?;
            // A time without an offset does not parse. Guessing one could be hours out.
            let time: Timestamp = text.parse().map_err(|_| {
                ApiError::invalid(format!(
                    "{what}.deliver_at is {:?}, but must be an RFC 3339 time with an offset, such \
                     as 2027-03-01T09:00:00Z",
                    excerpt(&text)
                ))
            })?;
            Ok(Some(MessageRules::due_at(time)))
        }
    }
}

fn read_attributes(what: Arguments<'_>, fields: &Object<'_>) -> ApiResult<Vec<Attribute>> {
    let Some(attributes) = fields.get("attributes") else {
        return Ok(Vec::new());
    };
    let attributes = attributes.object(format_args!("{what}.attributes"))?;
    MessageRules::check_attribute_count(what, attributes.fields().count())?;

    let read = |(name, value): (&str, Json<'_>)| {
        let value = value.string(format_args!("{what}.attributes[{:?}]", excerpt(name)))?;
        Ok(Attribute {
            name: name.to_owned(),
            value,
            ..Attribute::default()
        })
    };
    attributes.fields().map(read).collect()
}
