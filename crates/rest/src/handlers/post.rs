//! Posting messages. The steps that grow with a post own all that they use, so that they can leave
//! the async thread.

use std::fmt::Write;
use std::ops::RangeInclusive;

use bytes::Bytes;
use http::StatusCode;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Idempotency, NewMessage, Post};
use quorate_state_machine::{MessageId, Outcome, Refusal};

use crate::call::Call;
use crate::capacity::UNCOUNTED_BYTES;
use crate::error::{ApiError, ApiResult};
use crate::input::json::{Json, Object};
use crate::input::{body, headers, idempotency};
use crate::reply::{self, JsonText};
use crate::routes::Version;

/// Leaves room for the other headers in the 4 kB that nginx allows them by default.
const LOCATION_BYTES_MAX: usize = 3072;
/// An id and its punctuation, in a reply.
const ID_BYTES: usize = 20;
/// Encrypting a message, however short, is as much work as parsing this many bytes.
const SEAL_WORK_BYTES: usize = 128;
/// A sealed body's nonce and tag, and the allocation that holds them.
const SEAL_BYTES: usize = 64;

pub(super) async fn post(call: &Call<'_>) -> ApiResult {
    let reader = Reader::of(call);
    let key = idempotency::Key::of(call);
    let read = move || {
        let messages = reader.read()?;
        let idempotency = key?.map(|key| key.with_request(&[b"post", &reader.body]));
        Ok::<_, ApiError>((messages, idempotency))
    };
    let (messages, idempotency) = call.compute(call.body.len(), read).await?;

    let path = call.queue_path() + "/messages";
    let reply_bytes = messages.len() * (path.len() + ID_BYTES);
    call.body_memory
        .set_parsed_bytes(parsed_bytes(call, &messages) + reply_bytes);
    if reply_bytes > UNCOUNTED_BYTES {
        call.wait_for_reply_room().await?;
    }

    let (client_high, client_low) = call
        .client
        .map(|client| client.halves())
        .unwrap_or_default();
    let post = Post {
        messages,
        client_high,
        client_low,
        create_queue: !call.is_v1(),
        use_policy: call.version == Version::V2,
        request_bytes: call.body.len() as u64,
        default_ttl_s: call.limits().default_message_ttl,
    };
    let ids = store(call, post, idempotency).await?;

    let before = if call.is_v1() {
        r#"{"partial":false,"resources":["#
    } else {
        r#"{"resources":["#
    };
    let write = move || {
        let mut out = JsonText::default();
        out.reserve(before.len() + reply_bytes + 2);
        out.raw(before)
            .each(&ids, |out, id| {
                _ = out.raw("\"").raw(&path).raw("/").plain(id).raw("\"")
            })
            .raw("]}");
        reply::located(out.reply(StatusCode::CREATED), location(path, &ids))
    };
    Ok(call.compute(reply_bytes / 4, write).await)
}

/// Names as many of the messages as fit, and at least the first.
fn location(mut path: String, ids: &[MessageId]) -> String {
    for (index, id) in ids.iter().enumerate() {
        if index > 0 && path.len() + ID_BYTES > LOCATION_BYTES_MAX {
            break;
        }
        write!(path, "{}{id}", if index == 0 { "?ids=" } else { "," }).unwrap_or_default();
    }
    path
}

/// The memory that the messages take beside the request's own buffer, until they are stored.
fn parsed_bytes(call: &Call<'_>, messages: &[NewMessage]) -> usize {
    let records = size_of_val(messages);
    let body_bytes = || {
        messages
            .iter()
            .map(|message| message.body.len())
            .sum::<usize>()
    };
    let is_converted = messages
        .first()
        .is_some_and(|first| !call.body.as_ptr_range().contains(&first.body.as_ptr()));

    let converted = if is_converted { body_bytes() } else { 0 };
    let sealed = if call.node.encryption_is_possible() {
        records + body_bytes() + SEAL_BYTES * messages.len()
    } else {
        0
    };
    records + converted + sealed
}

async fn store(
    call: &Call<'_>,
    mut post: Post,
    idempotency: Option<Idempotency>,
) -> ApiResult<Vec<MessageId>> {
    let node = call.node.once(idempotency);
    // Plain text must not enter the log even to be refused, so where encryption is in play the
    // queue is asked first.
    let mut plain_copy = None;
    if node.encryption_is_possible() {
        let queue = call.queue.clone();
        match call.node.read(move |view| view.encrypts(&queue)).await? {
            true => post = seal(call, post).await?,
            false => plain_copy = Some(post.clone()),
        }
    }
    let mut outcome = node.execute(call.queue.clone(), Action::Post(post)).await?;
    // Encryption was turned on while this post was under way.
    if let Some(post) = plain_copy.filter(|_| outcome == Refusal::MustEncrypt.into()) {
        outcome = node
            .execute(call.queue.clone(), Action::Post(seal(call, post).await?))
            .await?;
    }
    match outcome {
        Outcome::Posted(ids) => Ok(ids),
        Outcome::Refused(refusal) => Err(call.refused(refusal)),
        other => Err(ApiError::unexpected(&other)),
    }
}

async fn seal(call: &Call<'_>, mut post: Post) -> ApiResult<Post> {
    let keyring = call.app.security.keyring.clone();
    let project = call.queue.project.clone();
    let work_bytes = call.body.len() + SEAL_WORK_BYTES * post.messages.len();
    let seal = move || {
        post.messages
            .iter_mut()
            .all(|message| keyring.seal(&project, message))
            .then_some(post)
    };
    call.compute(work_bytes, seal)
        .await
        .ok_or_else(ApiError::missing_key)
}

/// A post's body, and the rules that it is read by.
struct Reader {
    body: Bytes,
    charset: Option<String>,
    version: Version,
    depth_max: u32,
    v1_messages_max: usize,
    ttl: RangeInclusive<u32>,
    delay_max_s: u32,
    group_length_max: usize,
}

impl Reader {
    fn of(call: &Call<'_>) -> Self {
        let limits = call.limits();
        let (_, charset) = headers::content_type(&call.request.headers);
        Self {
            body: call.body.clone(),
            charset: charset.map(str::to_owned),
            version: call.version,
            depth_max: limits.max_json_depth,
            v1_messages_max: limits.v1_max_post_messages as usize,
            ttl: limits.message_ttl(),
            delay_max_s: limits.max_message_delay,
            group_length_max: limits.max_group_length as usize,
        }
    }

    fn read(&self) -> ApiResult<Vec<NewMessage>> {
        let is_v1 = self.version == Version::V1;
        let example = if is_v1 {
            r#"[{"ttl": 300, "body": ...}]"#
        } else {
            r#"{"messages": [{"body": ...}]}"#
        };
        let text = body::decode(&self.body, self.charset.as_deref())?;
        let document =
            Json::document(&text, self.depth_max)?.ok_or_else(|| ApiError::no_body(example))?;

        let items = match is_v1 {
            true => document.array("the body of a v1 post")?,
            false => document
                .object("the body of a post after v1")?
                .require("messages", "the body")?
                .array("messages")?,
        };
        if items.is_empty() {
            return Err(ApiError::invalid("the post has no messages"));
        } else if is_v1 && items.len() > self.v1_messages_max {
            return Err(ApiError::invalid(format!(
                "the post has {} messages, but may have 1 to {} in v1",
                items.len(),
                self.v1_messages_max
            )));
        }

        let mut messages = Vec::with_capacity(items.len());
        for (index, item) in items.into_iter().enumerate() {
            messages
                .push(self.read_message(index, &item.object(format_args!("messages[{index}]"))?)?);
        }
        Ok(messages)
    }

    fn read_message(&self, index: usize, fields: &Object<'_>) -> ApiResult<NewMessage> {
        let is_v2 = self.version == Version::V2;
        let whole = |key, range| {
            fields
                .get(key)
                .map(|value| value.whole(format_args!("messages[{index}].{key}"), range))
                .transpose()
        };
        let ttl_s = whole("ttl", self.ttl.clone())?;
        if ttl_s.is_none() && self.version == Version::V1 {
            let (min, max) = self.ttl.clone().into_inner();
            return Err(ApiError::invalid_body(format!(
                "messages[{index}] has no \"ttl\"; v1 needs one from {min} to {max}"
            )));
        }
        let delay_s = if is_v2 {
            whole("delay", 0..=self.delay_max_s)?
        } else {
            None
        };
        let group = fields
            .get("group")
            .filter(|_| is_v2)
            .map(|value| self.read_group(index, value));

        let body = fields
            .get_even_null("body")
            .ok_or_else(|| ApiError::invalid_body(format!("messages[{index}] has no \"body\"")))?;
        let body = body.text().as_bytes();
        // The text is the request's own buffer, unless that had to be turned into UTF-8.
        let body = if self.body.as_ptr_range().contains(&body.as_ptr()) {
            self.body.slice_ref(body)
        } else {
            Bytes::copy_from_slice(body)
        };
        Ok(NewMessage {
            body,
            ttl_s,
            delay_s,
            key_id: 0,
            group: group.transpose()?.unwrap_or(0),
        })
    }

    /// Only a hash is kept. Two groups that shared one would wait for each other, and no more.
    fn read_group(&self, index: usize, value: Json<'_>) -> ApiResult<u64> {
        let name = value.string(format_args!("messages[{index}].group"))?;
        let length_max = self.group_length_max;
        match name.chars().count() {
            length if (1..=length_max).contains(&length) => {
                Ok(idempotency::hash(&[name.as_bytes()])[0].max(1))
            }
            length => Err(ApiError::invalid(format!(
                "messages[{index}].group has {length} characters, but may have 1 to {length_max}"
            ))),
        }
    }
}
