//! A queue's attributes, which are the service's settings under SQS's names and in its spelling.
//!
//! - `attributes`: reading them from a request, and writing them into a reply.
//! - `redrive`: the two that are JSON with ARNs in it.
//! - `problems`: the error for a setting, a tag or a move task that the service refuses.

pub(crate) mod attributes;
mod problems;
mod redrive;
