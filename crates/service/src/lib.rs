//! Every operation of the queue, once, with typed arguments and errors.
//!
//! A protocol parses a request, calls one method of a [`Caller`], and renders the result. That
//! method checks the caller's role, the project's rate and the limits. It also applies the quota,
//! encrypts and decrypts bodies, and makes a repeat get the first answer. So a protocol needs
//! no rule of its own for any of these, and two protocols cannot disagree about them. What only
//! the protocol can know, it must report truly: the sizes of its request and its reply.
//!
//! A protocol may ask for the same checks sooner, to refuse a request before it reads the body or
//! to name a bad field in its own words. It then takes the rule from here.
//!
//! In reading order:
//!
//! - `operation`: the list of operations, and the permission that each takes.
//! - `service`: what a node has one of, and how a token becomes a principal.
//! - `access_keys`: how a request that is signed for SQS becomes one.
//! - `caller`: who makes one request, in which project.
//! - `operations/`: the methods of a [`Caller`], a file for each kind of thing that they act on.
//! - `admission/`: each project's share of the node's memory, processor and connections.
//! - `settings`, `sqs_limits`, `names`, `metadata`, `idempotency`: the rules that arguments are
//!   checked by.
//! - `error`, `queue_problem`: why an operation fails.

mod access_keys;
mod admission;
mod caller;
mod error;
mod idempotency;
pub mod metadata;
mod names;
mod operation;
mod operations;
mod queue_problem;
mod service;
mod settings;
pub mod sqs_limits;

pub use admission::{
    Admission, Capacity, Connection, NO_PROJECT, PARSED_BYTES_PER_BYTE, ParsedMemory,
    SharedConnection, UNCOUNTED_BYTES, by_deadline,
};
pub use caller::Caller;
pub use error::{Error, Result, excerpt, not_in_range};
pub use idempotency::{IdempotencyKey, KeyedPost};
pub use names::{NameRule, Queue, check_queue_name};
pub use operation::{AUDIT_LOG, Operation};
pub use operations::*;
pub use queue_problem::{QueueProblem, Setting};
pub use quorate_auth::{AccessKey, AccessKeyError};
pub use quorate_notify::parse_address_range;
pub use service::{Keys, Service};
pub use settings::{Limits, ProjectLimits, Settings, check_order, seconds};
