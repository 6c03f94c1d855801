//! How a queue is stored, and the operations that keep its parts in step.
//!
//! A queue is one `QueueRecord`, found by project and name, and many small records under the
//! queue's id. A store that seeks must step over every key deleted since its last compaction, and a
//! queue deletes everything. So nothing here searches from the front. Messages point to their
//! neighbours, counts are stored, and each index has a stored lower bound. That is why an operation
//! costs the same at any depth.
//!
//! ```text
//!   first                      cursor           last
//!     ▼                          ▼               ▼
//!  claimed ⇄ ready ⇄ claimed ⇄ ready ⇄ ready ⇄ ready
//!              ▲
//!       returned index: its claim was released, or ran out
//! ```
//!
//! In reading order:
//!
//! - `records`: what a record tells by itself. `invariants`: what must hold of it.
//! - `lookup`: finds messages, claims and bodies, for commands and reads alike.
//! - `quota`: what each project stores. `bodies`: bodies with several holders.
//! - `errors`: what workers said had gone wrong.
//! - `timers`: the indexes of when things end. `ranks`: the index of priorities and schedules.
//! - `index`: puts a ready message where claims will find it.
//! - `tenants`: shares a standard SQS queue fairly between those who send to it.
//! - `states`: whether a message is claimed, delayed, blocked or ready.
//! - `lists`: adds a message to a queue, and takes one out.
//! - `retention`: brings a queue's new retention to the messages that it holds.
//! - `trusts`: what becomes of the Keystone trust of a subscription that ends.
//! - `lifecycle`: makes, saves, empties and deletes a queue.
//! - `moves`: takes a message to another queue.
//! - `expiry`: runs the timers that are due.
//! - `change`: `change_queue`, the frame around every command on a queue.
//! - `ready`: the search for the messages that a claim may take.
//! - `overdue`: starts that search, even in a queue whose expiry is far behind.

mod bodies;
mod change;
mod errors;
mod expiry;
mod index;
mod invariants;
mod lifecycle;
mod lists;
mod lookup;
mod moves;
mod overdue;
mod quota;
mod ranks;
mod ready;
mod records;
mod retention;
mod states;
mod tenants;
mod timers;
mod trusts;

pub(crate) use expiry::END_OF_TIME;
pub(crate) use moves::{Retention, in_same_project};
pub(crate) use overdue::LIVE_WINDOW;
pub(crate) use quota::{RECORD_BYTES, bare_queue_bytes};
pub(crate) use ready::ReadyMessages;
pub(crate) use records::QueuedMessage;
pub(crate) use timers::{Timer, lower_bound_to};
