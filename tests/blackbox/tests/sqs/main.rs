//! Amazon SQS's API, in its JSON and Query protocols, on real processes.
//!
//! Start with `support.rs`, which has the nodes and the client. Each other file takes one part of
//! the API. `one_store.rs` is about queues that are used through both SQS and REST.

mod queues;
mod rules;
mod support;
mod wire;
