//! Reading what clients send.

pub mod body;
mod gzip;
pub mod headers;
pub mod idempotency;
pub mod json;
pub mod metadata;
pub mod query;
pub mod text;
