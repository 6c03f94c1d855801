//! Linearizable reads, which any node serves from its own state.
//!
//! A read first catches up with the leader (`leader/read_index.rs`), and then runs as a job on the
//! state thread. It writes nothing, unless it finds that a queue has a timer due.
//!
//! - `reader.rs`: catches up, and runs a small read.
//! - `charged.rs`: a read whose result or work can be large, and so counts against a budget.
//! - `queue.rs`: a read of one queue, whose overdue timers must go through the log first.
//! - `listing.rs`: a page of messages, read in steps.
//! - `browse.rs`: the same for the messages in one state.

mod browse;
mod charged;
mod listing;
mod queue;
mod reader;

pub(crate) use charged::Step;
pub(crate) use reader::{CaughtUp, Reader};
