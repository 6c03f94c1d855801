//! Reaches whichever node leads, be it this one or another.
//!
//! Writes, reads, waiting claims and changes of membership all need the leader. None of them fails
//! when the leader does: the call is dropped, and made again to the next one.
//!
//! - `router.rs`: runs a call against the leader of the moment.
//! - `read_index.rs`: asks the leader how far the log is committed, and waits until this node has
//!   applied that much. This is what makes a read linearizable.

mod read_index;
mod router;

pub(crate) use read_index::ReadIndex;
pub(crate) use router::LeaderRouter;
