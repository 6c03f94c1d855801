//! All that touches openraft. Its API still moves, so no type of it leaves this module.

mod appending;
mod consensus;
mod inbound;
mod log;
mod log_writer;
mod machine;
mod network;
#[cfg(test)]
mod suite;
mod timers;
mod unanswered;
mod wire;

use std::{fmt, io};

pub(crate) use consensus::{Consensus, Leader, MembershipEdit, Progress};
use openraft::impls::leader_id_adv::LeaderId;
use openraft::type_config::alias::{EntryOf, SnapshotOf};

use crate::NodeId;
use crate::proto::{Member, StampedProposal};

// Outcomes go from the state machine straight to the outbox, so Raft's own responses are empty.
openraft::declare_raft_types!(pub(crate) Types: D = StampedProposal, R = (), Node = Member);

type Raft = openraft::Raft<Types, machine::StateMachine>;
type Entry = EntryOf<Types>;
type LogId = openraft::LogId<LeaderId<u64, NodeId>>;
type Vote = openraft::Vote<LeaderId<u64, NodeId>>;
type Snapshot = SnapshotOf<Types, machine::SnapshotData>;

/// How much of the log is read, sent or applied in one piece.
const BATCH_BYTES: usize = 1 << 20;

impl fmt::Display for StampedProposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "proposal of {} bytes", self.proposal.len())
    }
}

/// About how much memory an entry takes.
fn weight(entry: &Entry) -> usize {
    size_of::<Entry>()
        + match &entry.payload {
            openraft::EntryPayload::Normal(stamped) => stamped.proposal.len(),
            _ => 0,
        }
}

/// What openraft hears of a failure that has gone to [`Halt`](crate::error::Halt) in full.
fn stopped<E>(_: E) -> io::Error {
    io::Error::other("the node is stopping")
}
