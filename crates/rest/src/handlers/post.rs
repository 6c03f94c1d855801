//! Posting messages. Parsing the post and writing its reply grow with it, so both may leave the
//! async thread.

use std::fmt::Write;

use http::StatusCode;
use quorate_http::headers::content_type;
use quorate_service::PostRequest;
use quorate_state_machine::MessageId;

use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::input::post::PostReader;
use crate::render::reply::{self, JsonText, Response};

/// Leaves space for the other headers in the 4 kB that nginx allows them by default.
const LOCATION_BYTES_MAX: usize = 3072;
/// An id and its punctuation, in a reply.
const ID_BYTES: usize = 20;
/// Writing this many bytes of a reply is as much work as parsing one.
const WRITTEN_BYTES_PER_BYTE: usize = 4;

pub(super) async fn post(call: &Call<'_>) -> ApiResult {
    let (_, charset) = content_type(&call.request.headers);
    let reader = PostReader {
        body: call.body.clone(),
        charset: charset.map(str::to_owned),
        version: call.version,
        rules: call.caller.message_rules(),
    };
    let key = call.idempotency_key();
    let read = move || {
        let messages = reader.read()?;
        let copied_bytes = reader.copied_bytes(&messages);
        let idempotency = key?.map(|key| key.for_post(&reader.body));
        Ok::<_, ApiError>((messages, copied_bytes, idempotency))
    };
    let (messages, copied_bytes, idempotency) = call.caller.compute(call.body.len(), read).await?;

    let path = call.queue_path() + "/messages";
    let reply_bytes = messages.len() * (path.len() + ID_BYTES);
    let request = PostRequest {
        messages,
        client: call.client,
        create_queue: !call.is_v1(),
        use_policy: call.is_v2(),
        idempotency,
        request_bytes: call.body.len(),
        copied_bytes,
        reply_bytes,
    };
    let ids = call.caller.post(&call.queue, request).await?;

    let is_v1 = call.is_v1();
    let write = move || posted(path, &ids, is_v1, reply_bytes);
    Ok(call
        .caller
        .compute(reply_bytes / WRITTEN_BYTES_PER_BYTE, write)
        .await)
}

fn posted(path: String, ids: &[MessageId], is_v1: bool, reply_bytes: usize) -> Response {
    let before = if is_v1 {
        r#"{"partial":false,"resources":["#
    } else {
        r#"{"resources":["#
    };
    let after = "]}";

    let mut out = JsonText::with_capacity(before.len() + reply_bytes + after.len());
    out.raw(before);
    out.each(ids, |out, id| {
        out.raw("\"").raw(&path).raw("/").display(id).raw("\"");
    });
    out.raw(after);
    reply::located(out.reply(StatusCode::CREATED), location(path, ids))
}

/// Names as many of the messages as fit, and at least the first.
fn location(mut path: String, ids: &[MessageId]) -> String {
    for (index, id) in ids.iter().enumerate() {
        if index > 0 && path.len() + ID_BYTES > LOCATION_BYTES_MAX {
            break;
        }
        let separator = if index == 0 { "?ids=" } else { "," };
        write!(path, "{separator}{id}").unwrap_or_default();
    }
    path
}
