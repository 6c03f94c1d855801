//! A queue's settings, tags and policies, as SQS has them.
//!
//! What REST has too, such as the retention, is kept in the queue's metadata, so that both
//! protocols see one value. Every change reads the queue, works out the result on this node, and
//! writes it on condition that the queue has not changed since. So the state machine parses no
//! policy, and two changes at once cannot undo each other.
//!
//! - `values`: the settings as they are read, and a change to them with its checks.
//! - `command`: where each setting is stored.
//! - `rewrite`: the read and the conditional write.
//! - `lifecycle`: making, describing, changing, clearing and deleting a queue.
//! - `dead_letters`: which queue may take whose dead letters.
//! - `tags`, `access_policy`: documents that are stored and read back.

mod access_policy;
mod command;
mod dead_letters;
mod lifecycle;
mod rewrite;
mod tags;
mod values;

pub use access_policy::NewStatement;
pub use dead_letters::{DeadLetterRule, SourcePolicy};
pub use lifecycle::{MessageCounts, QueueDescription};
pub use tags::{TAG_KEY_CHARS_MAX, TAG_VALUE_CHARS_MAX, Tags};
pub use values::{Encryption, SettingChanges, SettingValues};
