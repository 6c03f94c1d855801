//! What commands answer.

use bytes::Bytes;

use crate::MessageId;
use crate::proto::{ClaimId, Metadata, SubscriptionRecord, TokenRecord};

#[derive(Debug, Clone, PartialEq)]
pub enum Outcome {
    Done,
    QueueCreated,
    Metadata(Metadata),
    Posted(Vec<MessageId>),
    /// `None` when no message was free.
    Claimed(Option<ClaimView>),
    Popped(Vec<Message>),
    Token(Box<TokenRecord>),
    Subscription(Box<SubscriptionRecord>),
    /// `rest` is the `after` and `until` of the next step, if there is one.
    Redriven {
        moved: u64,
        skipped: u64,
        rest: Option<(u64, u64)>,
    },
    /// The step had no room left for the command, or spent it on the queue's overdue work. Send it
    /// again.
    Unfinished,
    Refused(Refusal),
}

/// Why a command changed nothing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Refusal {
    NoSuchQueue,
    /// Unknown, released or expired.
    NoSuchClaim,
    /// The delete named no claim, but one holds the message.
    MessageClaimed(MessageId),
    /// The delete named a live claim, but another holds the message.
    HeldByAnotherClaim(MessageId),
    /// The delete named claims, but the message is free or none of them is live.
    ClaimDoesNotHold(MessageId),
    PostTooLarge {
        bytes: u64,
        bytes_max: u64,
    },
    MetadataTooLarge {
        bytes: u64,
        bytes_max: u64,
    },
    NoSuchMetadataKey(String),
    /// The caller's token has been revoked, or has expired.
    TokenRevoked,
    NoSuchToken,
    TooManyTokens,
    TooManyQueues {
        queues_max: u64,
    },
    TooManyBytes {
        bytes_stored: u64,
        bytes_max: u64,
    },
    /// A claim with an idempotency key met a message that was claimed before, and kept answers
    /// alone fill the quota.
    KeptAnswersOverQuota {
        bytes_stored: u64,
        bytes_max: u64,
    },
    /// The command would make the state larger, and was sent while the disks were below their
    /// reserve.
    DiskLow,
    ExistsUnencrypted,
    /// The queue takes sealed bodies only.
    MustEncrypt,
    /// The oldest free message is sealed with a key that the caller's node lacks.
    MissingKey,
    /// The idempotency key came with another request before.
    KeyReused,
    NoSuchSubscription,
    SubscriberTaken,
    TooManySubscriptions {
        count_max: u32,
    },
    TooManyNotifications {
        subscribers: usize,
    },
}

impl From<Refusal> for Outcome {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Message {
    pub id: MessageId,
    /// Its place in the queue; later messages have higher ones.
    pub position: u64,
    /// Counted from the post, so `ttl_s - age_s` is the time left.
    pub ttl_s: u32,
    pub age_s: u64,
    pub claim: Option<ClaimId>,
    pub claim_count: u32,
    /// The key that the body is sealed with; 0 if it is plain.
    pub key_id: u32,
    pub body: Bytes,
}

#[derive(Debug, Clone, PartialEq)]
pub struct ClaimView {
    pub id: ClaimId,
    pub ttl_s: u32,
    pub age_s: u64,
    pub messages: Vec<Message>,
}
