//! Writes messages into replies. Decrypting, checksums and copying can take long, so this may leave
//! the async thread.

use quorate_cluster::{Reservation, Weigh};
use quorate_state_machine::Message;

use crate::call::Call;
use crate::capacity::UNCOUNTED_BYTES;
use crate::checksum::checksum;
use crate::error::{ApiError, ApiResult};
use crate::reply::JsonText;

/// The most that a message's fields add to its body and its queue's path.
const FIELDS_BYTES: usize = 256;
/// Room for what follows the messages, so that adding it does not copy them.
const TAIL_BYTES: usize = 256;
/// Copying this many bytes is as much work as parsing one.
const COPIED_BYTES_PER_BYTE: usize = 32;

/// How a reply shows its messages.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Shown {
    Read,
    Claimed,
    Popped,
}

/// Counts the messages that a command has taken, while they wait to be written.
pub(crate) fn hold(call: &Call<'_>, messages: &[Message]) -> Option<Reservation> {
    let bytes = messages.iter().map(Weigh::weight).sum();
    (bytes > UNCOUNTED_BYTES).then(|| call.node.reply_budget().reserve(call.account(), bytes))
}

/// A bare array in v1, and `{"messages": [...]}` later.
pub(crate) async fn collection(
    call: &Call<'_>,
    messages: Vec<Message>,
    shown: Shown,
) -> ApiResult<JsonText> {
    let (before, after) = if call.is_v1() {
        ("[", "]")
    } else {
        (r#"{"messages":["#, "]}")
    };
    let mut out = after_text(call, before, messages, shown).await?;
    out.raw(after);
    Ok(out)
}

/// `before`, and then the messages with commas between them.
pub(crate) async fn after_text(
    call: &Call<'_>,
    before: &str,
    mut messages: Vec<Message>,
    shown: Shown,
) -> ApiResult<JsonText> {
    let style = Style {
        queue_path: call.queue_path(),
        shown,
        is_v1: call.is_v1(),
        has_checksums: call.app.settings.behaviour.checksums && !call.is_v1(),
    };
    let is_sealed = messages.iter().any(|message| message.key_id != 0);
    let opener = is_sealed.then(|| {
        (
            call.app.security.keyring.clone(),
            call.queue.project.clone(),
        )
    });

    let bytes: usize = messages
        .iter()
        .map(|message| message.body.len() + style.queue_path.len() + FIELDS_BYTES)
        .sum();
    let work_bytes = if is_sealed || style.has_checksums {
        bytes
    } else {
        bytes / COPIED_BYTES_PER_BYTE
    };
    let mut out = JsonText::default();
    out.reserve(before.len() + bytes + TAIL_BYTES);
    out.raw(before);

    let write = move || {
        if let Some((keyring, project)) = opener
            && !messages
                .iter_mut()
                .all(|message| keyring.open(&project, message))
        {
            return Err(ApiError::missing_key());
        }
        out.each(messages, |out, message| style.write(out, &message));
        Ok(out)
    };
    call.compute(work_bytes, write).await
}

struct Style {
    queue_path: String,
    shown: Shown,
    is_v1: bool,
    has_checksums: bool,
}

impl Style {
    /// python-zaqarclient raises on any key that Zaqar does not send, so none may be added here.
    fn write(&self, out: &mut JsonText, message: &Message) {
        out.raw("{");
        if !self.is_v1 {
            out.raw(r#""id":""#).plain(message.id).raw(r#"","#);
        }
        if self.shown == Shown::Popped {
            out.raw(r#""claim_id":null,"claim_count":"#)
                .value(&message.claim_count);
        } else {
            out.raw(r#""href":""#)
                .raw(&self.queue_path)
                .raw("/messages/")
                .plain(message.id);
            if let Some(claim) = message
                .claim
                .filter(|_| self.shown == Shown::Claimed || !self.is_v1)
            {
                out.raw("?claim_id=").plain(claim);
            }
            out.raw("\"");
        }
        out.raw(r#","ttl":"#)
            .value(&message.ttl_s)
            .raw(r#","age":"#)
            .value(&message.age_s);
        if self.has_checksums {
            out.raw(r#","checksum":"#).value(&checksum(&message.body));
        }
        out.raw(r#","body":"#).raw(&message.body).raw("}");
    }
}
