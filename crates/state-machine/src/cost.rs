//! What a command costs every replica, counted in records.
//!
//! A few bytes of a command can touch many records: a post fans out to each subscriber, and a
//! release returns a whole claim. So the cost is bounded twice. A node estimates it, here, before
//! it proposes, and fills an entry only so far. Apply counts what each command really did, in
//! `context`, and once an entry has had its share, the rest of its commands are sent again.

use prost::Message as _;

use crate::proto::command::Action;
use crate::proto::{
    Command, Metadata, MetadataEntry, NewMessage, Post, QueueDocuments, QueueRecord, SendTerms,
};

/// Messages times subscribers in one post, which is applied in one step.
pub const NOTIFICATIONS_PER_POST_MAX: usize = 50_000;
/// A claim, a pop or a page stops taking messages once their bodies add up to this.
pub(crate) const REPLY_BYTES_MAX: u64 = 8 << 20;
/// How many messages one redrive command looks at.
pub(crate) const REDRIVE_STEP_MAX: usize = 512;
/// A large record costs one more for each of these that is read or written. Replicas must agree.
const BYTES_PER_RECORD: usize = 512;

/// For the records whose size a command does not tell: the messages of a claim, metadata, and a
/// subscription.
const RECORDS_GUESSED: usize = 32;
/// An entry of metadata and its two allocations, apart from their text.
const METADATA_ENTRY_BYTES: usize = size_of::<MetadataEntry>() + 32;

/// What it takes to know of a queue to estimate the cost of a command on it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct QueueShape {
    pub subscribers: usize,
    pub mean_body_bytes: usize,
}

impl QueueRecord {
    pub(crate) fn shape(&self) -> QueueShape {
        let mean_body_bytes = self.body_bytes.checked_div(self.message_count).unwrap_or(0);
        QueueShape {
            subscribers: self.subscribers.len(),
            mean_body_bytes: mean_body_bytes as usize,
        }
    }
}

impl Command {
    /// About how many records it will touch.
    pub fn estimated_records(&self, queue: QueueShape) -> usize {
        let Some(action) = &self.action else { return 1 };

        1 + match action {
            Action::Post(post) => post.estimated_records(queue),
            Action::Send(send) => {
                let keyed = send
                    .terms
                    .iter()
                    .filter(|terms| terms.key_in_queue.is_some());
                let post = send.post.as_ref();
                post.map_or(0, |post| post.estimated_records(queue)) + keyed.count()
            }
            Action::Receive(receive) => receive.secrets.len(),
            Action::DeleteReceived(delete) => delete.receipts.len(),
            Action::ChangeVisibility(change) => change.changes.len(),
            Action::Configure(configure) => {
                let documents = configure.documents.as_ref();
                documents.map_or(0, QueueDocuments::records) + RECORDS_GUESSED
            }
            Action::Claim(claim) => claim.limit as usize,
            Action::Pop(pop) => pop.limit as usize,
            Action::Delete(delete) => delete.ids.len(),
            Action::Redrive(redrive) if !redrive.ids.is_empty() => 2 * redrive.ids.len(),
            Action::Redrive(_) => 2 * REDRIVE_STEP_MAX,
            Action::CreateQueue(create) => create.metadata.as_ref().map_or(0, Metadata::records),
            Action::ReplaceMetadata(replace) => {
                replace.metadata.as_ref().map_or(0, Metadata::records)
            }
            Action::PatchMetadata(patch) => patch.edits.len() + RECORDS_GUESSED,
            Action::Release(release) if release.dead_letter || !release.error.is_empty() => {
                RECORDS_GUESSED * (2 + records_in(release.error.len()))
            }
            Action::Renew(_) | Action::Release(_) | Action::Settle(_) | Action::Sweep(_) => {
                RECORDS_GUESSED
            }
            Action::FinishDeliveries(_) => RECORDS_GUESSED,
            Action::Subscribe(_) | Action::UpdateSubscription(_) => {
                queue.subscribers * RECORDS_GUESSED
            }
            Action::DeleteQueue(_) | Action::PurgeQueue(_) => 2 * queue.subscribers,
            Action::ForgetTrusts(forget) => forget.serials.len(),
            Action::RevokeToken(revoke) if revoke.cascade => RECORDS_GUESSED,
            Action::Clear(_)
            | Action::StartMoveTask(_)
            | Action::CancelMoveTask(_)
            | Action::Unsubscribe(_)
            | Action::Notify(_)
            | Action::RaiseVersion(_)
            | Action::CreateToken(_)
            | Action::RevokeToken(_)
            | Action::NoteSignedUrl(_)
            | Action::SetSigningKey(_) => 0,
        }
    }

    /// About how many bytes of bodies it will read.
    pub fn estimated_reply_bytes(&self, queue: QueueShape) -> usize {
        let limit = match &self.action {
            Some(Action::Claim(claim)) => claim.limit,
            Some(Action::Pop(pop)) => pop.limit,
            Some(Action::Receive(receive)) => receive.secrets.len() as u32,
            _ => 0,
        };
        (limit as usize * queue.mean_body_bytes).min(REPLY_BYTES_MAX as usize)
    }

    /// About how much memory it takes. Many small parts take several times their encoding.
    pub fn memory_bytes(&self) -> usize {
        let entries = |metadata: &Option<Metadata>| {
            metadata
                .as_ref()
                .map_or(0, |metadata| metadata.entries.len())
        };
        let parts_bytes = match &self.action {
            Some(Action::Post(post)) => post.messages.len() * size_of::<NewMessage>(),
            Some(Action::Send(send)) => {
                send.terms.len() * (size_of::<NewMessage>() + size_of::<SendTerms>())
            }
            Some(Action::Configure(configure)) => {
                let documents = configure.documents.as_ref();
                documents.map_or(0, |documents| documents.tags.len()) * METADATA_ENTRY_BYTES
            }
            Some(Action::CreateQueue(create)) => entries(&create.metadata) * METADATA_ENTRY_BYTES,
            Some(Action::ReplaceMetadata(replace)) => {
                entries(&replace.metadata) * METADATA_ENTRY_BYTES
            }
            Some(Action::PatchMetadata(patch)) => patch.edits.len() * METADATA_ENTRY_BYTES,
            _ => 0,
        };
        self.encoded_len() + parts_bytes
    }
}

impl Post {
    fn estimated_records(&self, queue: QueueShape) -> usize {
        let notifications =
            (self.messages.len() * queue.subscribers).min(NOTIFICATIONS_PER_POST_MAX);
        self.messages.len() + notifications + queue.subscribers
    }
}

impl QueueDocuments {
    /// About how much memory they take.
    pub fn memory_bytes(&self) -> usize {
        self.encoded_len() + self.tags.len() * METADATA_ENTRY_BYTES
    }

    /// What they cost to read or write.
    pub(crate) fn records(&self) -> usize {
        self.tags.len() + records_in(self.encoded_len())
    }
}

impl Metadata {
    /// About how much memory it takes.
    pub fn memory_bytes(&self) -> usize {
        self.encoded_len() + self.entries.len() * METADATA_ENTRY_BYTES
    }

    /// What it costs to read or write.
    pub(crate) fn records(&self) -> usize {
        self.entries.len() + records_in(self.encoded_len())
    }
}

/// What a record of this size costs.
pub(crate) fn records_in(bytes: usize) -> usize {
    1 + bytes / BYTES_PER_RECORD
}
