//! Reading what clients send.

pub mod body;
pub mod headers;
pub mod idempotency;
pub mod json;
pub mod metadata;
pub mod query;
pub mod text;
