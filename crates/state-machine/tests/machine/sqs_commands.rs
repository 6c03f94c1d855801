//! The commands of SQS with ordinary values, for tests to vary.

use std::hash::{DefaultHasher, Hash, Hasher};

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{
    ChangeVisibility, Configure, DeleteReceived, Metadata, MetadataEdit, NewMessage, PatchMetadata,
    Post, QueueSettings, Receipt, Receive, SendMessages, SendTerms, VisibilityChange,
};

use crate::commands;

pub const HIDDEN_MAX_S: u32 = 12 * 3600;

/// Makes a queue, unless it is given a revision.
pub fn configure(metadata: Metadata) -> Configure {
    let edits = metadata.entries.into_iter().map(|entry| MetadataEdit {
        key: entry.key,
        value: Some(entry.value),
        ..Default::default()
    });
    let patch = PatchMetadata {
        edits: edits.collect(),
        bytes_max: 65536,
        ..Default::default()
    };
    Configure {
        settings: Some(QueueSettings::SQS_DEFAULTS),
        metadata: Some(patch),
        ..Default::default()
    }
}

/// As the service makes them. Without an id, a message of a FIFO queue goes by its body.
pub fn terms(path: &str, message: &NewMessage, deduplication_id: Option<&str>) -> SendTerms {
    let mut terms = SendTerms {
        size_bytes: message.body.len() as u32,
        ..Default::default()
    };
    if commands::queue(path).is_fifo() {
        let id = deduplication_id.map_or(&message.body[..], str::as_bytes);
        let mut hasher = DefaultHasher::new();
        (path, id).hash(&mut hasher);

        terms.key_in_queue = Some([hasher.finish(), 0].into());
        terms.key_in_group = Some([hasher.finish(), message.group].into());
        terms.is_keyed_by_content = deduplication_id.is_none();
    }
    terms
}

pub fn send(post: Post, terms: Vec<SendTerms>) -> SendMessages {
    SendMessages {
        post: Some(Post {
            create_queue: false,
            ..post
        }),
        terms,
        deduplication_window_s: 300,
        ..Default::default()
    }
}

/// Takes up to `limit` messages, whose secrets count up from the first.
pub fn receive(limit: usize, first_secret: u64) -> Receive {
    Receive {
        secrets: (first_secret..).take(limit).collect(),
        ..Default::default()
    }
}

pub fn delete(receipts: Vec<Receipt>) -> Action {
    Action::DeleteReceived(DeleteReceived {
        receipts,
        ..Default::default()
    })
}

pub fn change_visibility(receipts: &[Receipt], visibility_s: u32) -> ChangeVisibility {
    let change = |receipt: &Receipt| VisibilityChange {
        receipt: Some(*receipt),
        visibility_s,
        ..Default::default()
    };
    ChangeVisibility {
        changes: receipts.iter().map(change).collect(),
        hidden_max_s: HIDDEN_MAX_S,
        ..Default::default()
    }
}
