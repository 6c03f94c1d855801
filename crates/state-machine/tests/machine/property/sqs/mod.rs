//! What the random runs need for SQS, whose rules the model does not know.
//!
//! - `workload`: its commands.
//! - `ledger`: holds them to one holder, to the order of groups and to deduplication, from their
//!   outcomes alone.
//! - `audit`: works out what each receipt and each attempt must do, from the messages stored.

mod audit;
mod ledger;
mod workload;

pub use audit::{Audit, Step};
pub use ledger::Ledger;
