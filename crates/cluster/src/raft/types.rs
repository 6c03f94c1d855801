//! openraft's generic types, filled in with ours.

use std::{fmt, io};

use openraft::EntryPayload;
use openraft::impls::leader_id_adv::LeaderId;
use openraft::type_config::alias::EntryOf;

use crate::proto::{Member, NodeId, StampedProposal};

// Outcomes go from the state machine straight to the outbox, so Raft's own responses are empty.
openraft::declare_raft_types!(pub(crate) Types: D = StampedProposal, R = (), Node = Member);

pub(super) type Entry = EntryOf<Types>;
pub(super) type LogId = openraft::LogId<LeaderId<u64, NodeId>>;
/// A term, the node that was voted for in it, and whether that node has won.
pub(super) type Vote = openraft::Vote<LeaderId<u64, NodeId>>;

/// How much of the log is read, sent or applied in one piece.
pub(super) const BATCH_BYTES: usize = 1 << 20;

impl fmt::Display for StampedProposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "proposal of {} bytes", self.proposal.len())
    }
}

/// About how much memory an entry takes.
pub(super) fn entry_bytes(entry: &Entry) -> usize {
    let payload_bytes = match &entry.payload {
        EntryPayload::Normal(stamped) => stamped.proposal.len(),
        _ => 0,
    };
    size_of::<Entry>() + payload_bytes
}

/// What openraft hears of a failure that has gone to [`Halt`](crate::tasks::Halt) in full.
pub(super) fn stopped<E>(_: E) -> io::Error {
    io::Error::other("the node is stopping")
}
