//! Amazon SQS's API, in its JSON and Query protocols, on real processes.
//!
//! Start with `support.rs`, which has the nodes and the client. Each other file takes one part of
//! the API. `one_store.rs` is about queues that are used through both SQS and REST.

mod bench;
mod browsing;
mod export;
mod keys;
mod one_store;
mod queues;
mod roles;
mod rules;
mod signatures;
#[allow(dead_code)]
#[path = "../common/stand_ins.rs"]
mod stand_ins;
mod support;
mod wire;
