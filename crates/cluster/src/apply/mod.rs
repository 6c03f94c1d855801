//! The state thread, which owns this node's copy of the queues.
//!
//! Applies, reads and checkpoints are jobs in one channel. Each sees the effects of all that were
//! sent before it, so Raft may count an entry as applied as soon as it is sent.
//!
//! This is where an answer starts on its way back up. The thread gives outcomes to a [`Proposer`],
//! and tells [`WaitingClaims`] of ready messages. The modules above implement those two traits.
//!
//! - `applier.rs`: the thread, and the handle through which it gets its jobs.
//! - `replica.rs`: applies one entry to the state machine and its store.
//! - `listeners.rs`: the two traits.
//! - `effects.rs`: passes on what a command has changed.
//! - `expiry_log.rs`: counts expired messages for the log.
//! - `cache.rs`: what requests may learn of the state without a job.
//! - `archive.rs`: streams a checkpoint, as a snapshot or a backup.

mod applier;
mod archive;
mod cache;
mod effects;
mod expiry_log;
mod listeners;
mod replica;

pub(crate) use applier::Applier;
pub(crate) use archive::stream_archive;
pub(crate) use listeners::{Proposer, WaitingClaims};
pub(crate) use replica::Replica;
