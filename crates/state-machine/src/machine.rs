//! Applies proposals, each at most once.
//!
//! A node that does not know whether a proposal reached the log sends it again, so the log can hold
//! it twice. The state has a [`Session`] for each origin, which tells such a repeat from a new one.

use std::sync::Arc;

use crate::context::ApplyContext;
use crate::effects::Effects;
use crate::outcome::Outcome;
use crate::proto::{Globals, Proposal, Session, Stamp, Totals};
use crate::read::View;
use crate::restore::RestoreWalk;
use crate::store::{Disk, Fault, Tables, TokenExpiries};
use crate::version::check_version;

/// More numbers than a cluster hands out between a backup and its loss.
const SERIALS_SKIPPED_ON_RESTORE: u64 = 1 << 44;

/// One replica of the state: a [`Disk`], and in memory the changes since the last
/// [`write_back`](Self::write_back).
pub struct Machine {
    tables: Tables,
    globals: Globals,
    tokens: TokenExpiries,
}

impl Machine {
    /// Goes on from what the disk holds. An empty disk is a new cluster, at version 1.
    pub fn open(disk: Arc<dyn Disk>) -> Result<Self, Fault> {
        let tables = Tables::new(&disk);
        let globals = tables.globals.get(&[])?.unwrap_or(Globals {
            version: 1,
            ..Globals::default()
        });
        check_version(globals.version)?;

        let tokens = TokenExpiries::load(&tables)?;
        Ok(Self {
            tables,
            globals,
            tokens,
        })
    }

    /// Applies one log entry. Gives an outcome for each command, or `None` for a proposal that is a
    /// repeat or was given up. Only the node that answers the clients needs them `with_bodies`.
    ///
    /// After a [`Fault`] the entry may be half applied, so the machine must not be used again.
    pub fn apply(
        &mut self,
        stamp: Stamp,
        proposal: Proposal,
        with_bodies: bool,
        effects: &mut dyn Effects,
    ) -> Result<Option<Vec<Outcome>>, Fault> {
        // A new leader's clock may be behind, but the log's time never goes back.
        let now_ms = stamp.now_ms.max(self.time().now_ms);
        self.globals.time = Some(Stamp { now_ms, ..stamp });

        if !self.record_if_new(&proposal)? {
            return Ok(None);
        }

        let mut context = ApplyContext::new(
            &mut self.tables,
            &mut self.globals,
            &mut self.tokens,
            effects,
            now_ms,
            with_bodies,
        );
        let commands = proposal.commands.into_iter();
        let outcomes = commands
            .map(|command| context.run(command))
            .collect::<Result<_, _>>()?;
        Ok(Some(outcomes))
    }

    /// Notes the proposal in its origin's session, and says whether it is to be applied.
    fn record_if_new(&mut self, proposal: &Proposal) -> Result<bool, Fault> {
        let key = [proposal.origin];
        let mut session = self.tables.sessions.get(&key)?.unwrap_or_default();
        if proposal.boot > session.boot {
            session = Session {
                boot: proposal.boot,
                ..Session::default()
            };
        }

        if session.rules_out(proposal.boot, proposal.sequence) {
            return Ok(false);
        }

        session.finished_below = session.finished_below.max(proposal.finished_below);
        session
            .applied
            .retain(|&sequence| sequence >= session.finished_below);
        session.applied.push(proposal.sequence);
        self.tables.sessions.put(key, session);
        Ok(true)
    }

    /// Reads each queue as it is at `now_ms`, or at its last change if that is later.
    pub fn view(&self, now_ms: u64) -> View<'_> {
        View::new(&self.tables, now_ms, self.time().lag_ms.unwrap_or(0))
    }

    /// Whether the token exists and has not expired. Reads no disk.
    pub fn token_is_live(&self, id: u64, now_ms: u64) -> bool {
        self.tokens.is_live(id, now_ms)
    }

    /// Whether any queue has ever asked for encryption.
    pub fn encryption_used(&self) -> bool {
        self.globals.encryption_used
    }

    /// The time of the last entry applied.
    pub fn time(&self) -> Stamp {
        self.globals.time.unwrap_or_default()
    }

    /// The newest set of commands that the cluster has switched on.
    pub fn version(&self) -> u32 {
        self.globals.version
    }

    /// From when a sweep may have work to do.
    pub fn next_sweep_ms(&self) -> Option<u64> {
        let globals = &self.globals;
        let has_work_waiting = globals.next_deleted_queue().is_some() || globals.is_recounting;
        let times_ms = [
            has_work_waiting.then_some(0),
            globals.wakeups_from_ms,
            globals.answers_from_ms,
        ];
        times_ms.into_iter().flatten().min()
    }

    /// How many queues clients have, and the totals over all that there have been.
    pub fn totals(&self) -> (u64, Totals) {
        (
            self.globals.queue_count,
            self.globals.totals.unwrap_or_default(),
        )
    }

    /// Keeps a cluster that starts from a backup from repeating the ids given out after that
    /// backup.
    pub fn skip_ids_after_restore(&mut self) {
        self.globals.last_serial += SERIALS_SKIPPED_ON_RESTORE;
    }

    /// Takes a bounded step of the walk, and says whether that was the last. Only for a state that
    /// no cluster runs on yet. The caller may write back between steps, but must apply nothing.
    pub fn restore_step(&mut self, walk: &mut RestoreWalk) -> Result<bool, Fault> {
        let now_ms = self.time().now_ms;
        walk.step(&mut ApplyContext::new(
            &mut self.tables,
            &mut self.globals,
            &mut self.tokens,
            &mut (),
            now_ms,
            false,
        ))
    }

    /// About how much memory the changes since the last write-back take.
    pub fn buffered_bytes(&mut self) -> usize {
        self.tables
            .all()
            .iter()
            .map(|table| table.buffered_bytes())
            .sum()
    }

    /// The part of [`buffered_bytes`](Self::buffered_bytes) that is in large records, such as long
    /// bodies.
    pub fn buffered_large_bytes(&mut self) -> usize {
        self.tables
            .all()
            .iter()
            .map(|table| table.buffered_large_bytes())
            .sum()
    }

    /// Hands over each changed key with its value, or `None` if it is gone, in order within each
    /// table. The caller must write all of them to the disk, atomically, before it uses the machine
    /// again.
    pub fn write_back(&mut self, mut sink: impl FnMut(&[u8], Option<&[u8]>)) {
        self.tables.globals.put([], self.globals);
        for table in self.tables.all() {
            table.write_back(&mut sink);
        }
    }
}

impl Session {
    /// Whether such a proposal has been applied, or given up by its origin.
    fn rules_out(&self, boot: u64, sequence: u64) -> bool {
        boot < self.boot || sequence < self.finished_below || self.applied.contains(&sequence)
    }
}
