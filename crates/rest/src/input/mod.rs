//! Reading arguments from what clients send.
//!
//! A number is checked against its range as it is read, so that the error can name its place in
//! the request and quote it as the client spelled it. The ranges are the service's.
//!
//! `query`, `headers` and `json` (with `number`) read the three parts of a request. `post` and
//! `metadata` use `json` to read the two bodies that have rules of their own.

mod attribute_types;
pub mod headers;
pub mod json;
pub mod metadata;
mod number;
pub mod post;
pub mod query;
