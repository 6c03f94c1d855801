//! What commands answer.

use bytes::Bytes;

use crate::ids::MessageId;
use crate::proto::{
    ClaimId, DeadLetterReason, Metadata, MoveTask, Receipt, SubscriptionRecord, TokenRecord,
};

/// The priority of a message that gives none. Higher ones are claimed first.
pub const DEFAULT_PRIORITY: u32 = 4;
pub const PRIORITY_MAX: u32 = 9;

/// The answer to one command, the same on every replica.
#[derive(Debug, Clone, PartialEq)]
pub enum Outcome {
    /// It succeeded and has nothing to tell, or there was nothing to do.
    Done,
    QueueCreated,
    /// The metadata after a patch.
    Metadata(Metadata),
    /// The ids, in the order of the post's messages.
    Posted(Vec<MessageId>),
    /// `None` when no message was ready.
    Claimed(Option<ClaimView>),
    Popped(Vec<Message>),
    /// How many messages a delete with `reports_count` removed.
    Deleted(usize),
    Token(Box<TokenRecord>),
    Cascade(Cascade),
    Subscription(Box<SubscriptionRecord>),
    /// `rest` is the `after` and `until` of the next step, if there is one.
    Redriven {
        moved: u64,
        skipped: u64,
        rest: Option<(u64, u64)>,
    },
    /// One for each message of the send.
    Sent(Vec<SendResult>),
    /// `wait_s` is the queue's setting, for a receive that got nothing and gave no wait of its own.
    Received {
        deliveries: Vec<Delivery>,
        wait_s: u32,
    },
    /// One for each receipt of the command.
    Receipts(Vec<Result<(), ReceiptProblem>>),
    MoveTask(Box<MoveTask>),
    /// The log entry had no budget left for the command, or spent it on the queue's overdue work.
    /// Send it again.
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
    /// The delete named claims, but the message is unclaimed or none of them is live.
    ClaimDoesNotHold(MessageId),
    /// A release asked for dead letters, but the queue has nowhere to send them.
    NoDeadLetterQueue,
    /// The post is over the limit that the queue's metadata sets.
    PostTooLarge {
        bytes: u64,
        bytes_max: u64,
    },
    MetadataTooLarge {
        bytes: u64,
        bytes_max: u64,
    },
    /// A patch replaces or removes a key that is not there.
    NoSuchMetadataKey(String),
    /// The caller's token has been revoked, or has expired.
    TokenRevoked,
    NoSuchToken,
    TooManyTokens,
    /// See [`LINEAGES_MAX`](crate::LINEAGES_MAX).
    TooManyLineages,
    TooManyQueues {
        queues_max: u64,
    },
    /// The project's quota of bytes would be exceeded.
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
    /// A create asked for encryption, but the queue exists without it.
    ExistsUnencrypted,
    /// The queue takes encrypted bodies only.
    MustEncrypt,
    /// The oldest ready message is encrypted with a key that the caller's node lacks.
    MissingKey,
    /// The idempotency key came with another request before.
    KeyReused,
    NoSuchSubscription,
    /// Another subscription of the queue has that address.
    SubscriberTaken,
    TooManySubscriptions {
        count_max: u32,
    },
    /// See [`NOTIFICATIONS_PER_POST_MAX`](crate::NOTIFICATIONS_PER_POST_MAX).
    TooManyNotifications {
        subscribers: usize,
    },
    /// The queue has been made or changed since it was read. Read it again.
    QueueChanged,
    PurgedRecently,
    /// A message has no deduplication id, and the queue makes none from its content.
    NoDeduplicationId,
    MoveTaskRunning,
    /// Unknown, or no longer running.
    NoSuchMoveTask,
}

impl Outcome {
    /// Whether it is that of a claim or a receive that found no message.
    pub fn found_nothing(&self) -> bool {
        match self {
            Self::Claimed(claim) => claim.is_none(),
            Self::Received { deliveries, .. } => deliveries.is_empty(),
            _ => false,
        }
    }
}

impl From<Refusal> for Outcome {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// What a revocation with `cascade` has ended.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cascade {
    /// The ids of the tokens that had not been revoked yet.
    pub revoked: Vec<u64>,
    /// The token is older than version 2. What it made before then is not known, and goes on.
    pub is_partial: bool,
}

/// A message as a client sees it.
#[derive(Debug, Clone, PartialEq)]
pub struct Message {
    pub id: MessageId,
    /// Its place in the queue; later messages have higher ones.
    pub position: u64,
    /// Counted from the start of its life, as its age is, so `ttl_s - age_s` is the time left.
    pub ttl_s: u32,
    pub age_s: u64,
    /// The claim that holds it.
    pub claim: Option<ClaimId>,
    /// Its tries: how often it has been claimed.
    pub claim_count: u32,
    /// The key that the body is encrypted with; 0 if it is plain.
    pub key_id: u32,
    /// Empty if the caller asked for no bodies.
    pub body: Bytes,
    /// `None` for a message that has none but the defaults.
    pub details: Option<Box<Details>>,
}

impl Message {
    pub fn priority(&self) -> u32 {
        self.details
            .as_ref()
            .map_or(DEFAULT_PRIORITY, |details| details.priority)
    }
}

/// What only some messages have.
#[derive(Debug, Clone, PartialEq)]
pub struct Details {
    pub priority: u32,
    /// The Unix time that it was scheduled for.
    pub deliver_at_ms: Option<u64>,
    /// What a worker last said had gone wrong, or else empty.
    pub error: String,
    pub dead_letter: Option<DeadLetter>,
    /// A receive hides it.
    pub is_in_flight: bool,
    /// An encoded [`Envelope`](crate::proto::Envelope). Empty until it has been taken off the body,
    /// which only a node that can decrypt that can do.
    pub envelope: Bytes,
}

impl Default for Details {
    fn default() -> Self {
        Self {
            priority: DEFAULT_PRIORITY,
            deliver_at_ms: None,
            error: String::new(),
            dead_letter: None,
            is_in_flight: false,
            envelope: Bytes::new(),
        }
    }
}

/// How a message came to be a dead letter.
#[derive(Debug, Clone, PartialEq)]
pub struct DeadLetter {
    /// The queue that gave up on it.
    pub queue: String,
    pub reason: DeadLetterReason,
    /// Unix time. Version 1 did not keep it.
    pub at_ms: Option<u64>,
    /// How often it had been claimed by then.
    pub tries: u32,
}

/// A claim as a client sees it.
#[derive(Debug, Clone, PartialEq)]
pub struct ClaimView {
    pub id: ClaimId,
    pub ttl_s: u32,
    pub age_s: u64,
    /// Those that it still holds.
    pub messages: Vec<Message>,
}

/// What became of one message of a send.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SendResult {
    /// For a duplicate, these are the first message's. The time is the log's.
    Stored {
        id: MessageId,
        posted_ms: u64,
    },
    TooLarge {
        bytes_max: u32,
    },
}

/// A message that a receive has taken.
#[derive(Debug, Clone, PartialEq)]
pub struct Delivery {
    pub message: Message,
    pub receipt: Receipt,
    /// By the log's time, which unlike the two below never shifts.
    pub posted_ms: u64,
    pub sent_unix_ms: u64,
    pub first_received_unix_ms: u64,
}

/// Why a receipt changed nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ReceiptProblem {
    /// No receive of this queue gave it out.
    Invalid,
    /// The queue is FIFO, and the receive's visibility timeout has ended.
    TimedOut,
    /// The message has left the queue, or a claim holds it.
    Gone,
    /// The message would be hidden for too long after its receive.
    TooLong { seconds_left: u32 },
    /// No visibility timeout may be so long.
    OutOfRange,
}
