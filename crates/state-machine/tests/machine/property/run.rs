//! One random run: drives a machine and the model side by side, and keeps the log for replay.

use std::collections::HashMap;

use quorate_state_machine::metadata::DEAD_LETTER_ON_EXPIRY;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Command, MetadataEdit, PatchMetadata, Proposal, QueueName};
use quorate_state_machine::{Effects, MessageId, Outcome, VERSION};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::answer::Answer;
use super::ledger::Ledger;
use super::model::Model;
use super::reads;
use super::workload::{self, Mix, Workload};
use crate::commands::{self, MESSAGE_TTL_MAX_S};
use crate::replica::{Origin, Replica, Snapshot, stamp};

const STEPS: usize = 200;
/// Far more than any run's overdue work needs.
const CLEAN_UP_STEPS_MAX: usize = 100;

pub struct Entry {
    pub stamp_ms: u64,
    pub proposal: Proposal,
    pub outcomes: Option<Vec<Outcome>>,
}

pub struct Run {
    pub replica: Replica,
    pub model: Model,
    pub ledger: Ledger,
    pub log: Vec<Entry>,
    /// Each with the number of entries that it holds.
    pub snapshots: Vec<(usize, Snapshot)>,
    rng: ChaCha8Rng,
    mix: Mix,
    origin: Origin,
    heard: Heard,
}

/// Whether each queue had ready messages, by its last effect.
#[derive(Default)]
struct Heard(HashMap<QueueName, bool>);

impl Effects for Heard {
    fn queue_changed(&mut self, queue: &QueueName, claimable_count: u64) {
        let has_ready_messages = claimable_count > 0;
        self.0.insert(queue.clone(), has_ready_messages);
    }
}

impl Run {
    pub fn play(seed: u64, mix: Mix) -> Self {
        let mut run = Self {
            replica: Replica::default(),
            model: Model::default(),
            ledger: Ledger::default(),
            log: Vec::new(),
            snapshots: Vec::new(),
            rng: ChaCha8Rng::seed_from_u64(seed),
            mix,
            origin: Origin::default(),
            heard: Heard::default(),
        };
        run.ledger.has_moves_on_expiry = mix.has_moves_on_expiry();
        let snapshot_steps: [usize; 2] = std::array::from_fn(|_| run.rng.random_range(0..STEPS));

        // Half of the runs are at the newest version throughout. The others carry a state of the
        // first into it.
        let raise_step = if seed.is_multiple_of(2) {
            0
        } else {
            run.rng.random_range(STEPS / 3..STEPS * 2 / 3)
        };

        // The commands of SQS are many, and only begin with the newest version.
        let steps = if mix.has_sqs() {
            raise_step + 2 * STEPS
        } else {
            STEPS
        };
        for step in 0..steps {
            if step == raise_step {
                run.propose(
                    run.model.now_ms,
                    vec![commands::raise_version(VERSION)],
                    false,
                );
            }
            if mix == Mix::MovesOnExpiry && seed.is_multiple_of(3) && step == STEPS - 12 {
                run.propose(run.model.now_ms, workload::flood(), false);
            }
            run.step(mix.is_starved() && step % 30 == 29);
            if snapshot_steps.contains(&step) {
                run.snapshots.push((run.log.len(), run.replica.snapshot()));
            }
        }

        // Moves make queues that the workload never names.
        for path in mix
            .queues()
            .map(String::from)
            .into_iter()
            .chain(run.queue_paths())
        {
            run.check_reads(&path);
        }
        run
    }

    pub fn has_model(&self) -> bool {
        self.mix != Mix::MovesOnExpiry && !self.mix.has_sqs()
    }

    fn step(&mut self, starved: bool) {
        let now_ms = self.model.now_ms;
        // Whole seconds land exactly on the ends of claims and messages.
        let stamp_ms = match self.rng.random_range(0..20) {
            _ if starved => now_ms + 40_000,
            0 => now_ms.saturating_sub(5000),
            1 => now_ms + self.rng.random_range(0..1000),
            2..10 => now_ms + 1000 * self.rng.random_range(1..5),
            _ => now_ms,
        };

        let count = if starved {
            self.rng.random_range(6..30)
        } else {
            self.rng.random_range(1..5)
        };
        let mut workload = Workload {
            rng: &mut self.rng,
            mix: self.mix,
            model: &self.model,
            message_ids: &self.ledger.message_ids,
            claim_ids: &self.ledger.claim_ids,
            receipts: &self.ledger.sqs.receipts,
            view: self.replica.machine.view(now_ms),
        };

        let mut commands = if starved {
            workload::use_up_work()
        } else {
            Vec::new()
        };
        commands.extend((0..count).map(|_| workload.command()));
        self.propose(stamp_ms, commands, starved);

        match self.rng.random_range(0..20) {
            0 => self.resend(),
            1 => self.replica.restart(),
            2 | 3 => self.replica.write_back(),
            // Not after every step: a read runs its queue's timers, and commands must meet due
            // timers too.
            4..10 => {
                let path = *self.mix.queues().choose(&mut self.rng).unwrap();
                self.check_reads(path);
            }
            10..13 => self
                .mix
                .queues()
                .into_iter()
                .for_each(|path| self.check_overdue_reads(path)),
            _ => {}
        }
    }

    fn propose(&mut self, stamp_ms: u64, commands: Vec<Command>, may_be_unfinished: bool) {
        let proposal = self.origin.propose(commands.clone());
        let version = self.replica.machine.version();
        assert!(
            commands
                .iter()
                .all(|command| command.version_needed() <= version)
        );

        let outcomes = self
            .append(stamp_ms, proposal)
            .expect("a new proposal was skipped");
        assert_eq!(outcomes.len(), commands.len());

        for (command, outcome) in commands.iter().zip(&outcomes) {
            let can_wait = matches!(
                command.action,
                Some(Action::Claim(_) | Action::Pop(_) | Action::Settle(_) | Action::Sweep(_))
            );
            let may_be_unfinished = may_be_unfinished || self.mix.has_moves_on_expiry();
            if *outcome == Outcome::Unfinished && may_be_unfinished && (can_wait || version >= 2) {
                continue;
            }
            let if_overdue = match outcome {
                _ if outcome.found_nothing() => None,
                Outcome::Claimed(_) => Some("overdue claim"),
                Outcome::Received { .. } => Some("overdue receive"),
                _ => None,
            };
            if if_overdue.is_some() && self.is_overdue(command.queue.as_ref().unwrap()) {
                self.model.met.extend(if_overdue);
            }

            self.ledger.record(self.model.now_ms, command, outcome);
            if !self.has_model() && command.queue.is_some() {
                continue;
            }

            let expected = self.model.apply(command, outcome);
            assert_eq!(
                Answer::from(outcome),
                expected,
                "entry {}: {command:?}",
                self.log.len() - 1
            );
        }

        // A release or a short ttl in the last command has yet to take effect in the model.
        self.model.advance_to(stamp_ms);
    }

    fn resend(&mut self) {
        let proposal = self
            .log
            .iter()
            .rev()
            .nth(self.rng.random_range(0..3))
            .unwrap_or(&self.log[0])
            .proposal
            .clone();
        assert_eq!(
            self.append(self.model.now_ms + 1000, proposal),
            None,
            "a repeat was applied"
        );
    }

    fn append(&mut self, stamp_ms: u64, proposal: Proposal) -> Option<Vec<Outcome>> {
        let outcomes = self
            .replica
            .machine
            .apply(stamp(stamp_ms), proposal.clone(), true, &mut self.heard)
            .unwrap();
        self.model.advance_to(stamp_ms);
        assert_eq!(self.replica.machine.time().now_ms, self.model.now_ms);
        self.log.push(Entry {
            stamp_ms,
            proposal,
            outcomes: outcomes.clone(),
        });
        outcomes
    }

    fn check_reads(&mut self, path: &str) {
        let name = commands::queue(path);
        let now_ms = self.model.now_ms;
        for _ in 0..CLEAN_UP_STEPS_MAX {
            let view = self.replica.machine.view(now_ms);
            if let Ok(has_ready) = view
                .in_queue(&name, |queue| Ok(queue.has_ready_messages()))
                .unwrap()
            {
                assert_eq!(
                    self.heard.0.get(&name) == Some(&true),
                    has_ready == Some(true),
                    "last effect of {path}"
                );
                if self.has_model() {
                    reads::check(&view, path, &self.model, &self.ledger, &mut self.rng);
                }
                return;
            }
            self.propose(now_ms, vec![commands::run_due_timers(path)], true);
        }
        panic!("{path} always has timers due");
    }

    fn is_overdue(&self, queue: &QueueName) -> bool {
        self.replica
            .machine
            .view(self.model.now_ms)
            .in_queue(queue, |_| Ok(()))
            .unwrap()
            .is_err()
    }

    fn check_overdue_reads(&mut self, path: &str) {
        if self.has_model() && self.is_overdue(&commands::queue(path)) {
            self.model.met.insert("overdue read");
            let view = self.replica.machine.view(self.model.now_ms);
            reads::check_overdue(&view, path, &self.model, &self.ledger, &mut self.rng);
        }
    }

    pub fn remaining_messages(&self) -> Vec<MessageId> {
        let view = self.replica.machine.view(self.model.now_ms);
        let list = |path: &String| {
            view.in_queue(&commands::queue(path), |queue| {
                Ok(reads::all_pages(queue, commands::EVERYTHING))
            })
        };
        let messages = self
            .model
            .queues
            .keys()
            .flat_map(|path| list(path).unwrap().unwrap().unwrap());
        messages.map(|message| message.id).collect()
    }

    /// Sweeps only when the machine asks for it, as a leader does.
    pub fn let_everything_expire(&mut self) {
        if !self.has_model() {
            self.stop_moves_on_expiry();
        }

        let end_ms = self.model.now_ms + 2000 * u64::from(MESSAGE_TTL_MAX_S);
        for _ in 0..CLEAN_UP_STEPS_MAX {
            if self.replica.machine.next_sweep_ms().is_none() {
                return;
            }
            self.propose(end_ms, vec![commands::sweep()], true);
        }
        panic!("the sweeps never end");
    }

    /// In a cycle of dead-letter queues, nothing would ever expire.
    fn stop_moves_on_expiry(&mut self) {
        let edit = MetadataEdit {
            key: DEAD_LETTER_ON_EXPIRY.into(),
            ..Default::default()
        };
        let patch = PatchMetadata {
            edits: vec![edit],
            bytes_max: u64::MAX,
            ..Default::default()
        };
        for path in self.mix.queues() {
            let command = commands::on(path, Action::PatchMetadata(patch.clone()));
            self.propose(self.model.now_ms, vec![command], false);
        }
    }

    /// The paths of the queues that should exist. Without the model, those that do.
    pub fn queue_paths(&self) -> Vec<String> {
        if self.has_model() {
            return self.model.queues.keys().cloned().collect();
        }

        let view = self.replica.machine.view(self.model.now_ms);
        let paths = ["ballast", "p", "pq"].into_iter().flat_map(|project| {
            let page = view.queues(project, "", 100, false).unwrap();
            page.queues
                .into_iter()
                .map(move |(name, _)| format!("{project}/{name}"))
        });
        paths.collect()
    }

    pub fn delete_all_queues(&mut self) {
        let deletes = self
            .queue_paths()
            .into_iter()
            .map(|path| commands::on(&path, Action::DeleteQueue(Default::default())));
        self.propose(self.model.now_ms, deletes.collect(), false);
    }
}
