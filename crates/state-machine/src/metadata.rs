//! A queue's metadata, and the reserved keys that set its policy.
//!
//! Whoever makes a command checks the reserved values and writes them plainly: whole numbers as
//! digits, and a queue's name without escapes.

use std::collections::HashMap;
use std::str::FromStr;

use crate::outcome::Refusal;
use crate::proto::{Metadata, MetadataEntry, PatchMetadata, Policy};

/// The ttl, in seconds, of a message that gives none.
pub const DEFAULT_MESSAGE_TTL: &str = "_default_message_ttl";
/// The largest post, in bytes.
pub const MAX_MESSAGES_POST_SIZE: &str = "_max_messages_post_size";
/// The delay, in seconds, of a message that gives none.
pub const DEFAULT_MESSAGE_DELAY: &str = "_default_message_delay";
/// How many tries a message gets before it becomes a dead letter.
pub const MAX_CLAIM_COUNT: &str = "_max_claim_count";
/// The queue, in the same project, that takes the dead letters.
pub const DEAD_LETTER_QUEUE: &str = "_dead_letter_queue";
/// The ttl, in seconds, that a dead letter starts anew with.
pub const DEAD_LETTER_QUEUE_MESSAGES_TTL: &str = "_dead_letter_queue_messages_ttl";
/// Whether expired messages become dead letters, and are not dropped.
pub const DEAD_LETTER_ON_EXPIRY: &str = "_dead_letter_on_expiry";
/// Whether the queue takes encrypted bodies only.
pub const ENABLE_ENCRYPT_MESSAGES: &str = "_enable_encrypt_messages";

/// Whether a key is the server's, and not the user's own.
pub fn is_reserved(key: &str) -> bool {
    key.starts_with('_')
}

impl Metadata {
    /// The JSON text of a key's value.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.entries
            .iter()
            .find(|entry| entry.key == key)
            .map(|entry| entry.value.as_str())
    }

    fn number<T: FromStr>(&self, key: &str) -> Option<T> {
        self.get(key)?.parse().ok()
    }

    /// `None` if the reserved keys ask for nothing.
    pub(crate) fn policy(&self) -> Option<Policy> {
        let unquote = |text: &str| Some(text.strip_prefix('"')?.strip_suffix('"')?.to_owned());
        let policy = Policy {
            default_ttl_s: self.number(DEFAULT_MESSAGE_TTL),
            post_bytes_max: self.number(MAX_MESSAGES_POST_SIZE),
            default_delay_s: self.number(DEFAULT_MESSAGE_DELAY).unwrap_or(0),
            claim_count_max: self.number(MAX_CLAIM_COUNT),
            dead_letter_queue: self.get(DEAD_LETTER_QUEUE).and_then(unquote),
            dead_letter_ttl_s: self.number(DEAD_LETTER_QUEUE_MESSAGES_TTL),
            encrypt: self.get(ENABLE_ENCRYPT_MESSAGES) == Some("true"),
            dead_letter_on_expiry: self.get(DEAD_LETTER_ON_EXPIRY) == Some("true"),
        };

        (policy != Policy::default()).then_some(policy)
    }

    /// Keys keep their order, and new ones go last.
    pub(crate) fn patched(self, patch: PatchMetadata) -> Result<Self, Refusal> {
        let mut slots: Vec<(String, Option<String>)> = self
            .entries
            .into_iter()
            .map(|entry| (entry.key, Some(entry.value)))
            .collect();
        let mut slot_of: HashMap<String, usize> =
            slots.iter().map(|(key, _)| key.clone()).zip(0..).collect();

        for edit in patch.edits {
            let slot = *slot_of.entry(edit.key.clone()).or_insert_with(|| {
                slots.push((edit.key.clone(), None));
                slots.len() - 1
            });
            if edit.must_exist && slots[slot].1.is_none() {
                return Err(Refusal::NoSuchMetadataKey(edit.key));
            }
            slots[slot].1 = edit.value;
        }

        let entries: Vec<_> = slots
            .into_iter()
            .filter_map(|(key, value)| Some(MetadataEntry { key, value: value? }))
            .collect();

        // As compact JSON: an opening brace, then two quotes, a colon and a comma or brace for each
        // entry.
        let entry_bytes = |entry: &MetadataEntry| (entry.key.len() + entry.value.len() + 4) as u64;
        let bytes = 1 + entries.iter().map(entry_bytes).sum::<u64>();
        if bytes > patch.bytes_max {
            return Err(Refusal::MetadataTooLarge {
                bytes,
                bytes_max: patch.bytes_max,
            });
        }
        Ok(Self { entries })
    }
}
