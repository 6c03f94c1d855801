//! Writing replies.
//!
//! Most are serde types, beside their handlers. A reply that holds a client's own JSON is written
//! piece by piece with `reply::JsonText`, so that the JSON comes back byte for byte and is not
//! parsed again. `messages` does that for messages, and `checksum` adds Zaqar's checksum to them.

mod checksum;
pub mod messages;
pub mod reply;
