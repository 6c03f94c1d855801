//! Reading what clients send.

pub mod body;
pub mod headers;
pub mod json;
pub mod metadata;
pub mod query;
pub mod text;
