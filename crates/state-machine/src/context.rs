//! All that a command can reach while it is applied, and the budgets that bound one log entry.
//!
//! Every replica applies an entry at the same time, so one that took long would stall them all. An
//! entry therefore has three budgets: the records that it touches, the part of those that is
//! overdue work such as expiry, and the bytes of bodies in its replies. A command that cannot go on
//! without more answers [`Outcome::Unfinished`](crate::Outcome::Unfinished), and is sent again.

use crate::effects::Effects;
use crate::proto::{Globals, Quota};
use crate::store::{Tables, TokenExpiries};

/// No command of an entry starts once those before it have cost this much. Replicas must agree on
/// all four figures.
const RECORDS_PER_PROPOSAL: usize = 16_384;
/// How many records of overdue work one proposal may touch.
const WORK_PER_PROPOSAL: usize = 2048;
/// Left to each command, so that one queue's mass expiry does not hold up the other queues.
const WORK_PER_COMMAND_MIN: usize = 16;
/// Once the claims and pops of one proposal have taken this much, the rest are sent again.
const REPLY_BYTES_PER_PROPOSAL: u64 = 16 << 20;

/// One proposal being applied. The rules are its methods, in `commands/` and `queue/`.
pub(crate) struct ApplyContext<'a> {
    pub tables: &'a mut Tables,
    pub globals: &'a mut Globals,
    pub tokens: &'a mut TokenExpiries,
    pub effects: &'a mut dyn Effects,
    /// The entry's time, which is the only clock that the rules have.
    pub now_ms: u64,
    /// Whether outcomes carry the bodies of their messages.
    pub with_bodies: bool,

    records_touched: usize,
    /// How many more records of overdue work may be touched.
    pub work_left: usize,
    /// The bodies in the outcomes so far, counted alike whether or not they were read.
    pub reply_bytes: u64,

    /// The built-in token of the command being run; 0 for none.
    pub token_id: u64,
    /// The quota of that command.
    pub quota: Quota,
    /// Whether that command was sent while the disks were below their reserve.
    pub must_not_grow: bool,
    /// Whether its answer will be kept, counted towards its project, and share its bodies.
    pub keeps_shared_answer: bool,
}

impl<'a> ApplyContext<'a> {
    pub fn new(
        tables: &'a mut Tables,
        globals: &'a mut Globals,
        tokens: &'a mut TokenExpiries,
        effects: &'a mut dyn Effects,
        now_ms: u64,
        with_bodies: bool,
    ) -> Self {
        Self {
            tables,
            globals,
            tokens,
            effects,
            now_ms,
            with_bodies,
            records_touched: 0,
            work_left: WORK_PER_PROPOSAL,
            reply_bytes: 0,
            token_id: 0,
            quota: Quota::default(),
            must_not_grow: false,
            keeps_shared_answer: false,
        }
    }

    /// Whether the rules of version 2 are on.
    pub fn has_version_2(&self) -> bool {
        self.globals.version >= 2
    }

    /// A number that no queue, message, claim or subscription has had.
    pub fn next_serial(&mut self) -> u64 {
        self.globals.last_serial += 1;
        self.globals.last_serial
    }

    /// The time `seconds` after the entry's.
    pub fn ms_after(&self, seconds: u32) -> u64 {
        self.now_ms + u64::from(seconds) * 1000
    }

    /// How far the log's time runs behind the wall clocks.
    fn lag_ms(&self) -> u64 {
        self.globals.time.and_then(|time| time.lag_ms).unwrap_or(0)
    }

    pub fn unix_ms_of(&self, log_time_ms: u64) -> u64 {
        log_time_ms + self.lag_ms()
    }

    pub fn log_time_of(&self, unix_ms: u64) -> u64 {
        unix_ms.saturating_sub(self.lag_ms())
    }

    /// Counts another command into the entry. False if the entry has had its share.
    pub fn try_start_command(&mut self) -> bool {
        if self.has_version_2() && self.records_touched >= RECORDS_PER_PROPOSAL {
            return false;
        }

        self.add_cost(1);
        self.work_left = self.work_left.max(WORK_PER_COMMAND_MIN);
        true
    }

    /// Adds to the entry's cost. What is counted, and where, is part of the rules: replicas must
    /// agree on it.
    pub fn add_cost(&mut self, records: usize) {
        self.records_touched += records;
    }

    /// Adds to the cost for overdue work, which has a budget of its own within the entry's.
    pub fn spend_work(&mut self, work: usize) {
        self.add_cost(work);
        self.work_left = self.work_left.saturating_sub(work);
    }

    /// Whether another command of the entry may take messages.
    pub fn has_reply_budget(&self) -> bool {
        self.reply_bytes < REPLY_BYTES_PER_PROPOSAL
    }
}
