//! Applies proposals, each at most once.

use std::sync::Arc;

use crate::access::TokenExpiries;
use crate::proto::command::Action;
use crate::proto::{Command, Globals, Proposal, QueueName, Quota, Session, Stamp, Totals};
use crate::tables::Tables;
use crate::version::check_version;
use crate::{Disk, Fault, Outcome, QueueShape, Refusal, SubscriptionId, View};

/// How many records of overdue work one proposal may touch. Replicas must agree on both figures.
const WORK_PER_PROPOSAL: usize = 2048;
/// Left to each command, so that one queue's mass expiry does not hold up the other queues.
const WORK_PER_COMMAND_MIN: usize = 16;
/// Once the claims and pops of one proposal have taken this much, the rest are sent again. Replicas
/// must agree.
const REPLY_BYTES_PER_PROPOSAL: u64 = 16 << 20;

/// More numbers than a cluster hands out between a backup and its loss.
const SERIALS_SKIPPED_ON_RESTORE: u64 = 1 << 44;

/// Hears of changes as they are applied. Nothing it does can alter the state.
pub trait Effects {
    fn queue_changed(&mut self, _queue: &QueueName, _claimable_count: u64) {}
    /// The same for a queue that still exists, with what commands on it will cost.
    fn queue_saved(&mut self, queue: &QueueName, claimable_count: u64, _shape: QueueShape) {
        self.queue_changed(queue, claimable_count);
    }
    fn answer_kept(&mut self, _key: [u64; 2]) {}
    fn notification_dropped(&mut self, _subscription: SubscriptionId) {}
    fn token_changed(&mut self, _id: u64) {}
    fn encryption_used(&mut self) {}
}

impl Effects for () {}

pub struct Machine {
    tables: Tables,
    globals: Globals,
    tokens: TokenExpiries,
}

/// One proposal being applied. The rules are its methods, in the modules named after their
/// subjects.
pub(crate) struct Step<'a> {
    pub tables: &'a mut Tables,
    pub globals: &'a mut Globals,
    pub tokens: &'a mut TokenExpiries,
    pub effects: &'a mut dyn Effects,
    pub now_ms: u64,
    pub work_left: usize,
    pub records_touched: usize,
    pub reply_bytes: u64,
    pub with_bodies: bool,
    /// The rest are those of the command being run.
    pub quota: Quota,
    pub must_not_grow: bool,
    /// Whether its answer will be kept, counted towards its project, and share its bodies.
    pub keeps_shared_answer: bool,
}

impl Machine {
    pub fn open(disk: Arc<dyn Disk>) -> Result<Self, Fault> {
        let tables = Tables::new(&disk);
        let globals = tables.globals.get(&[])?.unwrap_or(Globals {
            version: 1,
            ..Globals::default()
        });
        check_version(globals.version)?;
        Ok(Self {
            tokens: TokenExpiries::load(&tables)?,
            tables,
            globals,
        })
    }

    /// Gives an outcome for each command, or `None` for a proposal that is a repeat or was given
    /// up. Only the node that answers the clients needs them `with_bodies`.
    pub fn apply(
        &mut self,
        stamp: Stamp,
        proposal: Proposal,
        with_bodies: bool,
        effects: &mut dyn Effects,
    ) -> Result<Option<Vec<Outcome>>, Fault> {
        let now_ms = stamp.now_ms.max(self.time().now_ms);
        self.globals.time = Some(Stamp { now_ms, ..stamp });
        if !self.admit(&proposal)? {
            return Ok(None);
        }
        let Self {
            tables,
            globals,
            tokens,
        } = self;
        let mut step = Step {
            tables,
            globals,
            tokens,
            effects,
            now_ms,
            work_left: WORK_PER_PROPOSAL,
            records_touched: 0,
            reply_bytes: 0,
            with_bodies,
            quota: Quota::default(),
            must_not_grow: false,
            keeps_shared_answer: false,
        };
        proposal
            .commands
            .into_iter()
            .map(|command| step.run(command))
            .collect::<Result<_, _>>()
            .map(Some)
    }

    fn admit(&mut self, proposal: &Proposal) -> Result<bool, Fault> {
        let mut session = self
            .tables
            .sessions
            .get(&[proposal.origin])?
            .unwrap_or_default();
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
        self.tables.sessions.put([proposal.origin], session);
        Ok(true)
    }

    /// Reads each queue as it is at `now_ms`, or at its last change if that is later.
    pub fn view(&self, now_ms: u64) -> View<'_> {
        View::new(&self.tables, now_ms, self.time().lag_ms.unwrap_or(0))
    }

    pub fn token_is_live(&self, id: u64, now_ms: u64) -> bool {
        self.tokens.is_live(id, now_ms)
    }

    /// Whether any queue has ever asked for encryption.
    pub fn encryption_used(&self) -> bool {
        self.globals.encryption_used
    }

    pub fn time(&self) -> Stamp {
        self.globals.time.unwrap_or_default()
    }

    /// The newest set of commands that the cluster has switched on.
    pub fn version(&self) -> u32 {
        self.globals.version
    }

    /// From when a sweep may have work to do.
    pub fn next_sweep_ms(&self) -> Option<u64> {
        let has_graves = self.globals.graves_emptied < self.globals.graves_dug;
        let at_once = (has_graves || self.globals.is_recounting).then_some(0);
        [
            at_once,
            self.globals.wakeups_from_ms,
            self.globals.answers_from_ms,
        ]
        .into_iter()
        .flatten()
        .min()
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
    fn rules_out(&self, boot: u64, sequence: u64) -> bool {
        boot < self.boot || sequence < self.finished_below || self.applied.contains(&sequence)
    }
}

impl Step<'_> {
    fn run(&mut self, command: Command) -> Result<Outcome, Fault> {
        if !self.has_room_for_a_command() {
            return Ok(Outcome::Unfinished);
        }
        self.touch(1);
        self.work_left = self.work_left.max(WORK_PER_COMMAND_MIN);
        self.quota = command.quota.unwrap_or_default();
        self.must_not_grow = command.must_not_grow;
        if command.token_id != 0 && !self.tokens.is_live(command.token_id, self.now_ms) {
            return Ok(Refusal::TokenRevoked.into());
        }
        let name = &command.queue.unwrap_or_default();
        let action = command
            .action
            .ok_or_else(|| Fault::TooNew("a command".into()))?;
        match command.idempotency {
            Some(idempotency) => {
                self.run_once(&name.project, idempotency, |step| step.act(name, action))
            }
            None => self.act(name, action),
        }
    }

    fn act(&mut self, name: &QueueName, action: Action) -> Result<Outcome, Fault> {
        match action {
            Action::CreateQueue(create) => {
                self.create_queue(name, create.metadata.unwrap_or_default())
            }
            Action::DeleteQueue(_) => self.delete_queue(name),
            Action::PurgeQueue(purge) => self.purge_queue(name, purge),
            Action::ReplaceMetadata(replace) => {
                self.replace_metadata(name, replace.metadata.unwrap_or_default())
            }
            Action::PatchMetadata(patch) => self.patch_metadata(name, patch),
            Action::Post(post) => self.post(name, post),
            Action::Claim(claim) => self.claim(name, claim),
            Action::Renew(renew) => self.renew(name, renew),
            Action::Release(release) => self.release(name, &release),
            Action::Delete(delete) => self.delete(name, delete),
            Action::Pop(pop) => self.pop(name, &pop),
            Action::Redrive(redrive) => self.redrive(name, redrive),
            Action::Subscribe(subscribe) => self.subscribe(name, subscribe),
            Action::UpdateSubscription(update) => self.update_subscription(name, update),
            Action::Unsubscribe(unsubscribe) => self.unsubscribe(name, unsubscribe.id),
            Action::Notify(notify) => self.notify(name, notify),
            Action::Settle(_) => self.settle(name),
            Action::Sweep(_) => self.sweep(),
            Action::CreateToken(create) => Ok(self.create_token(create)),
            Action::RevokeToken(revoke) => Ok(self.revoke_token(revoke.id)),
            Action::SetSigningKey(set) => self.set_signing_key(&set.key),
            Action::RaiseVersion(raise) => self.raise_version(raise.version),
        }
    }

    pub fn next_serial(&mut self) -> u64 {
        self.globals.last_serial += 1;
        self.globals.last_serial
    }

    pub fn has_reply_room(&self) -> bool {
        self.reply_bytes < REPLY_BYTES_PER_PROPOSAL
    }

    /// For overdue work, which has a budget of its own within the entry's.
    pub fn spend(&mut self, work: usize) {
        self.touch(work);
        self.work_left = self.work_left.saturating_sub(work);
    }
}
