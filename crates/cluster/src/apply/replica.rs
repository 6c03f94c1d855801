//! Applies log entries to the state machine, and writes its changes back to the store.

use std::ops::Range;
use std::sync::Arc;

use prost::Message;
use quorate_state_machine::proto::Proposal;
use quorate_state_machine::{Effects, Fault, Machine};
use quorate_storage::{StateStore, StorageError};

use super::listeners::Proposer;
use crate::proto::entry::Payload;
use crate::proto::{Applied, Entry, StampedProposal, decode_record};

/// More lets more messages die before they reach RocksDB, but makes each write-back a longer pause.
const BUFFERED_BYTES_MAX: usize = 24 << 20;
/// Large bodies fill the buffer many times a second, and every project waits for each write-back.
/// So theirs are short. Each replica draws its own limit, so that they do not all pause at the same
/// entry.
const BUFFERED_LARGE_BYTES_MAX: Range<usize> = 4 << 20..10 << 20;

/// A state machine, its store, and its place in the log.
pub(crate) struct Replica {
    pub machine: Machine,
    pub store: Arc<StateStore>,
    pub applied: Applied,
    buffered_large_bytes_max: usize,
}

impl Replica {
    pub fn open(store: Arc<StateStore>) -> Result<Self, StorageError> {
        let applied = decode_record(store.applied()?)?.unwrap_or_default();
        let buffered_large_bytes_max = rand::random_range(BUFFERED_LARGE_BYTES_MAX);
        Ok(Self {
            machine: Machine::open(store.clone())?,
            store,
            applied,
            buffered_large_bytes_max,
        })
    }

    /// Applies the next entry of the log. `proposer` is told the outcomes of its own proposals.
    pub fn apply(
        &mut self,
        entry: Entry,
        proposer: Option<&dyn Proposer>,
        effects: &mut dyn Effects,
    ) -> Result<(), StorageError> {
        self.applied.log_id = entry.log_id;
        let payload = entry
            .payload
            .ok_or_else(|| Fault::TooNew("a kind of log entry".into()))?;
        match payload {
            Payload::Blank(_) => {}
            Payload::Membership(membership) => {
                self.applied.membership_log_id = entry.log_id;
                self.applied.membership = Some(membership);
            }
            Payload::Proposal(stamped) => self.apply_proposal(stamped, proposer, effects)?,
        }

        if self.is_buffer_full() {
            self.store
                .spill(&mut self.machine, &self.applied.encode_to_vec())?;
        }
        Ok(())
    }

    /// Moves every buffered change into the store. Only a flush of the store makes them durable.
    pub fn write_back(&mut self) -> Result<(), StorageError> {
        self.store
            .write_back(&mut self.machine, &self.applied.encode_to_vec())
    }

    fn apply_proposal(
        &mut self,
        stamped: StampedProposal,
        proposer: Option<&dyn Proposer>,
        effects: &mut dyn Effects,
    ) -> Result<(), StorageError> {
        let proposal: Proposal = decode_record(Some(stamped.proposal))?.unwrap_or_default();
        let origin = proposer.filter(|proposer| proposer.is_origin_of(&proposal));
        let sequence = proposal.sequence;
        let stamp = stamped.stamp.unwrap_or_default();

        let outcomes = self
            .machine
            .apply(stamp, proposal, origin.is_some(), effects)?;
        if let Some(origin) = origin {
            origin.complete(sequence, outcomes);
        }
        Ok(())
    }

    fn is_buffer_full(&mut self) -> bool {
        let bytes = self.machine.buffered_bytes();
        // The large records are a part of the whole, so below their limit they need no counting.
        if bytes <= self.buffered_large_bytes_max {
            return false;
        }
        bytes > BUFFERED_BYTES_MAX
            || self.machine.buffered_large_bytes() > self.buffered_large_bytes_max
    }
}
