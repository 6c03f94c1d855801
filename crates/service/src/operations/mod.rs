//! The operations, as methods of a [`Caller`](crate::Caller).
//!
//! Each begins with `Caller::begin` and checks its arguments against the limits. A write then
//! builds a command that carries every limit it will be judged by, so that nodes with different
//! settings apply it alike. A read whose result can be large is counted in the reply budget.
//!
//! - `post`, `claims`, `messages`: a message's way through a queue, with `encryption` at both ends.
//!   `new_messages` has the rules for what a post may hold.
//! - `send`, `receive`, `receipts`: the same way by the rules of SQS. `sqs_ids` has the ids that
//!   they give out.
//! - `queues`, `queue_listing`, `redrive`, `subscriptions`: managing queues.
//! - `queue_settings/`, `queue_names`, `move_tasks`: the same by the rules of SQS.
//! - `browse`, `overview`, `projects`: an operator's view of messages, queues and projects.
//! - `tokens`: built-in tokens, and pre-signed URLs, which Zaqar calls sharing a queue.
//! - `trusts`: the Keystone trust that a subscription may need.
//! - `cluster`, `health`, `metrics`, `process_metrics`: running the cluster, and watching it.

mod browse;
mod claims;
mod cluster;
mod encryption;
mod health;
mod messages;
mod metrics;
mod move_tasks;
mod new_messages;
mod overview;
mod post;
mod process_metrics;
mod projects;
mod queue_listing;
mod queue_names;
mod queue_settings;
mod queues;
mod receipts;
mod receive;
mod redrive;
mod send;
mod sqs_ids;
mod subscriptions;
mod tokens;
mod trusts;

pub use browse::{BrowseScope, Browsed, LONG_PAGE_LIMITS};
pub use claims::{ClaimRequest, ERROR_BYTES_MAX, HeldClaim, ReleaseRequest};
pub use encryption::Messages;
pub use health::{HealthReport, TrialStep};
pub use messages::DeleteGuard;
pub use move_tasks::MOVE_RATES;
pub use new_messages::{
    ATTRIBUTE_NAME_CHARS_MAX, ATTRIBUTES_MAX, DELIVER_IN_S, MessageRules, PRIORITIES,
};
pub use overview::{Overview, OverviewMarker, OverviewRequest};
pub use post::PostRequest;
pub use projects::ProjectPage;
pub use queue_listing::{ListedQueue, QueuePage, QueueSearch};
pub use queue_names::{NAMES_PER_PAGE_MAX, NamePage, NameRange};
pub use queue_settings::{
    DeadLetterRule, Encryption, MessageCounts, NewStatement, QueueDescription, SettingChanges,
    SettingValues, SourcePolicy, TAG_KEY_CHARS_MAX, TAG_VALUE_CHARS_MAX, Tags,
};
pub use quorate_state_machine::ReceiptProblem;
pub use receive::{ReceiveRequest, ReceivedMessage, ReceivedMessages};
pub use redrive::{RedriveMarker, RedriveScope, Redriven};
pub use send::{MessageToSend, PreparedMessage, SendProblem, Sent};
pub use subscriptions::{Subscription, SubscriptionFields, SubscriptionPage};
pub use tokens::{NewToken, ShareRequest, TokenRequest};
