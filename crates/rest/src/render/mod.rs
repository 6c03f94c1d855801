//! Writing replies.
//!
//! Most are serde types, beside their handlers. A reply that holds a client's own JSON is written
//! piece by piece with `reply::JsonText`, so that the JSON comes back byte for byte and is not
//! parsed again. `messages` does that for messages, to which `checksum` and `details` add.

pub(crate) mod browsed;
mod checksum;
mod details;
pub mod messages;
pub mod reply;
pub mod subscriptions;
