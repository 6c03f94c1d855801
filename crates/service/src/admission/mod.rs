//! Each project's share of the node, so that one project's load does not starve another's.
//!
//! - `shares`: the budgets of memory, processor time and connections, and the waits for them.
//! - `parsed_memory`: what one request holds of the first of those.
//! - `rate_limit`: requests a second.
//!
//! The budgets for a request's head and for its body on the wire belong to the `http` crate, whose
//! `capacity` gives the order in which a request takes them all.

mod parsed_memory;
mod rate_limit;
mod shares;

pub use parsed_memory::{PARSED_BYTES_PER_BYTE, ParsedMemory};
pub use shares::{
    Admission, Capacity, Connection, NO_PROJECT, SharedConnection, UNCOUNTED_BYTES, by_deadline,
};
