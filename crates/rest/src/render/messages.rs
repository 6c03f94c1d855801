//! Writes messages into replies. Checksums and copying can take long, so this may leave the async
//! thread.

use quorate_cluster::Weigh;
use quorate_service::{Caller, Messages};
use quorate_state_machine::Message;

use super::checksum::checksum;
use super::details;
use super::reply::JsonText;

/// The most that a message's fields add to its body and its queue's path.
const FIELDS_BYTES: usize = 256;
/// Space for what follows the messages, so that adding it does not copy them.
const TAIL_BYTES: usize = 256;
/// Copying this many bytes is as much work as parsing one.
const COPIED_BYTES_PER_BYTE: usize = 32;

/// How the messages were come by, which decides their fields.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Shown {
    Read,
    Claimed,
    Popped,
}

/// How one reply shows its messages.
pub(crate) struct Style {
    pub queue_path: String,
    pub shown: Shown,
    pub is_v1: bool,
    pub has_checksums: bool,
    pub is_detailed: bool,
}

impl Style {
    /// A bare array in v1, and `{"messages": [...]}` in v1.1 and v2.
    pub async fn collection(self, caller: &Caller<'_>, messages: Messages) -> JsonText {
        let before = if self.is_v1 { "[" } else { r#"{"messages":["# };
        let after = if self.is_v1 { "]" } else { "]}" };
        let mut out = self.after(before, caller, messages).await;
        out.raw(after);
        out
    }

    /// `before`, and then the messages with commas between them.
    pub async fn after(self, before: &str, caller: &Caller<'_>, messages: Messages) -> JsonText {
        let Messages { list, reservation } = messages;
        let bytes: usize = list
            .iter()
            .map(|message| self.expected_bytes(message))
            .sum();
        let only_copies = !self.has_checksums && !self.is_detailed;
        let work_bytes = if only_copies {
            bytes / COPIED_BYTES_PER_BYTE
        } else {
            bytes
        };

        let mut out = JsonText::with_capacity(before.len() + bytes + TAIL_BYTES);
        out.raw(before);
        let write = move || {
            out.each(list, |out, message| self.write(out, &message));
            out
        };
        let out = caller.compute(work_bytes, write).await;
        drop(reservation);
        out
    }

    fn expected_bytes(&self, message: &Message) -> usize {
        let bytes = message.body.len() + self.queue_path.len() + FIELDS_BYTES;
        if !self.is_detailed {
            return bytes;
        }
        bytes + FIELDS_BYTES + message.details.as_deref().map_or(0, Weigh::weight)
    }

    /// python-zaqarclient raises on any key that Zaqar does not send, so only a request that asks
    /// for details gets more.
    fn write(&self, out: &mut JsonText, message: &Message) {
        out.raw("{");
        if !self.is_v1 {
            out.raw(r#""id":""#).display(message.id).raw(r#"","#);
        }

        if self.shown == Shown::Popped {
            out.raw(r#""claim_id":null"#);
        } else {
            self.write_href(out, message);
        }
        if self.shown == Shown::Popped || self.is_detailed {
            out.raw(r#","claim_count":"#).value(&message.claim_count);
        }
        if self.is_detailed {
            details::write(out, message);
        }

        out.raw(r#","ttl":"#).value(&message.ttl_s);
        out.raw(r#","age":"#).value(&message.age_s);
        if self.has_checksums {
            out.raw(r#","checksum":"#).value(&checksum(&message.body));
        }
        out.raw(r#","body":"#).raw(&message.body).raw("}");
    }

    fn write_href(&self, out: &mut JsonText, message: &Message) {
        out.raw(r#""href":""#).raw(&self.queue_path);
        out.raw("/messages/").display(message.id);

        // v1 names the claim only to its holder.
        let shows_claim = self.shown == Shown::Claimed || !self.is_v1;
        if let Some(claim) = message.claim.filter(|_| shows_claim) {
            out.raw("?claim_id=").display(claim);
        }
        out.raw("\"");
    }
}
