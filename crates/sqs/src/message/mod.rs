//! SQS's grammar of messages, and their digests.
//!
//! - `characters`: what text may hold, and what becomes of text that REST posted.
//! - `attributes`: reading, choosing and writing a message's attributes.
//! - `digest`: the MD5s that SDKs check.

pub(crate) mod attributes;
pub(crate) mod characters;
pub(crate) mod digest;
