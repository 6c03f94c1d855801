//! Random runs, checked against a model, audits of every message and every index, and replays of
//! their own log.
//!
//! The seeds are fixed, so a failure repeats. `SEED=7` plays that one alone, and `SEED_COUNT=1000`
//! searches further.

mod answer;
mod audit;
mod ledger;
mod model;
mod reads;
mod run;
mod sqs;
mod structure;
mod workload;

use std::collections::{BTreeMap, BTreeSet};

use prost::Message as _;
use quorate_state_machine::Outcome;
use quorate_state_machine::proto::MoveTasks;

use crate::commands;
use crate::replica::{Replica, Snapshot, stamp};
use run::{Entry, Run};
use workload::Mix;

#[test]
fn random_runs_follow_the_model() {
    let mut met = BTreeSet::new();
    for_each_run(Mix::Everything, 12, |run| met.extend(situations(run)));
    assert_met(
        &met,
        &[
            "dead letter",
            "repeat",
            "held back by its group",
            "several of a group",
            "dead letter of a group",
            "delayed release",
            "redriven home",
            "redriven elsewhere",
            "kept post",
            "kept claim",
            "key past its window",
            "key of a deleted queue",
            "key of an ended claim",
            "overtook by priority",
            "overtook by due time",
            "post delayed past the ttl",
            "release delayed past the ttl",
            "life starts with its group",
            "stopped before a last try",
            "stopped after a last try",
            "error replaced",
            "rejected",
            "move starts a new life",
            "move keeps a longer life",
            "redriven by id",
            "redriven with its delay",
            "reserved key spared",
            "expired",
            "expired after a delay",
            "NoDeadLetterQueue",
            "KeyReused",
            "NoSuchQueue",
            "NoSuchClaim",
            "MessageClaimed",
            "HeldByAnotherClaim",
            "ClaimDoesNotHold",
            "PostTooLarge",
            "MetadataTooLarge",
            "NoSuchMetadataKey",
        ],
    );
}

#[test]
fn overdue_work_changes_no_answer() {
    let mut met = BTreeSet::new();
    for_each_run(Mix::Starved, 3, |run| met.extend(situations(run)));
    assert_met(&met, &["unfinished", "overdue read", "overdue claim"]);
}

#[test]
fn no_message_is_lost_or_duplicated() {
    for_each_run(Mix::Lossless, 4, |run| {
        run.ledger.assert_none_lost(&run.remaining_messages())
    });
}

#[test]
fn moves_on_expiry_lose_nothing() {
    let mut met = BTreeSet::new();
    for_each_run(Mix::MovesOnExpiry, 6, |run| met.extend(situations(run)));
    assert_met(
        &met,
        &[
            "moved on expiry",
            "moved on expiry again",
            "expired",
            "overdue claim",
        ],
    );
}

#[test]
fn receives_and_claims_share_a_queue_by_the_rules_of_each() {
    let mut met = BTreeSet::new();
    for_each_run(Mix::Sqs, 8, |run| met.extend(situations(run)));
    assert_met(
        &met,
        &[
            "duplicate",
            "duplicate within a send",
            "deduplication id past its window",
            "message too large",
            "several of a group delivered",
            "attempt repeated",
            "attempt spoilt",
            "receipt of a claimed message",
            "receipt of a message that has gone",
            "receipt timed out",
            "old receipt accepted",
            "receipt invalid",
            "receipt from before a move",
            "hidden for too long",
            "receive taken back",
            "claim after a receive",
            "moved by a receive",
            "moved by a task",
            "expired in flight",
            "retention changed",
            "tenant's line",
            "deferred",
            "NoDeduplicationId",
            "QueueChanged",
            "PurgedRecently",
            "NoSuchMoveTask",
            "MessageClaimed",
        ],
    );
}

#[test]
fn overdue_work_breaks_no_rule_of_sqs() {
    let mut met = BTreeSet::new();
    for_each_run(Mix::SqsStarved, 3, |run| met.extend(situations(run)));
    assert_met(
        &met,
        &[
            "unfinished",
            "overdue receive",
            "retention pending",
            "deferred",
        ],
    );
}

/// Each run is held to the model as it plays, and then to everything below.
fn for_each_run(mix: Mix, seed_count: u64, mut check: impl FnMut(&Run)) {
    let seeds = match setting("SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..setting("SEED_COUNT").unwrap_or(seed_count),
    };
    for seed in seeds {
        println!("SEED={seed} ({mix:?})");
        let mut run = Run::play(seed, mix);
        // The audit gives each command an entry to itself, which would starve none.
        if !mix.is_starved() {
            run.model.met.extend(audit::check(&run.log));
        }
        run.model.met.extend(structure::check(&run.log));
        check(&run);
        assert_replays_agree(&mut run);
        assert_nothing_is_left_behind(&mut run);
    }
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} must be a number"))
    })
}

/// The run itself wrote back and restarted at random; a replay does neither.
fn assert_replays_agree(run: &mut Run) {
    let end = run.replica.snapshot();
    assert!(
        replay(Snapshot::new(), &run.log, true) == end,
        "an unbroken run leaves other bytes"
    );
    assert!(
        replay(Snapshot::new(), &run.log, false) == end,
        "a run without bodies leaves other bytes"
    );
    for (applied, snapshot) in std::mem::take(&mut run.snapshots) {
        assert!(
            replay(snapshot, &run.log[applied..], true) == end,
            "a replay from entry {applied} leaves other bytes"
        );
    }
}

fn replay(from: Snapshot, log: &[Entry], with_bodies: bool) -> Snapshot {
    let mut replica = Replica::open(from);
    for entry in log {
        let mut expected = entry.outcomes.clone();
        if !with_bodies {
            expected.iter_mut().flatten().for_each(drop_bodies);
        }

        let applied = replica.machine.apply(
            stamp(entry.stamp_ms),
            entry.proposal.clone(),
            with_bodies,
            &mut (),
        );
        let mut outcomes = applied.unwrap();
        if !with_bodies {
            // An answer that is kept under version 1 has its bodies on every replica.
            let answered = outcomes.iter_mut().flatten().zip(&entry.proposal.commands);
            answered
                .filter(|(_, command)| command.idempotency.is_some())
                .for_each(|(outcome, _)| drop_bodies(outcome));
        }
        assert_eq!(
            outcomes, expected,
            "replaying proposal {}",
            entry.proposal.sequence
        );
    }
    replica.snapshot()
}

fn drop_bodies(outcome: &mut Outcome) {
    let messages = match outcome {
        Outcome::Claimed(Some(claim)) => &mut claim.messages,
        Outcome::Popped(messages) => messages,
        Outcome::Received { deliveries, .. } => {
            return deliveries
                .iter_mut()
                .for_each(|one| one.message.body.clear());
        }
        _ => return,
    };
    messages.iter_mut().for_each(|message| message.body.clear());
}

fn assert_nothing_is_left_behind(run: &mut Run) {
    run.let_everything_expire();
    let mut counts = run.replica.record_counts();
    for table in ["queues", "metadata"] {
        assert_eq!(
            counts.remove(table).unwrap_or(0),
            run.queue_paths().len(),
            "{table}"
        );
    }
    for table in ["projects", "documents", "move tasks"] {
        counts.remove(table);
    }
    assert_only_queues_count(run);

    let bare = [("globals".into(), 1), ("sessions".into(), 1)].into();
    assert_eq!(counts, bare);
    run.delete_all_queues();
    assert_eq!(run.replica.record_counts(), bare);
}

/// Whatever else a project was charged for, it has been given back.
fn assert_only_queues_count(run: &Run) {
    let view = run.replica.machine.view(run.model.now_ms);
    let mut expected = BTreeMap::<String, usize>::new();
    for name in run.queue_paths().iter().map(|path| commands::queue(path)) {
        let metadata_bytes = view.metadata(&name).unwrap().unwrap().encoded_len();
        let documents = view.queue_config(&name).unwrap().unwrap().documents;
        let tasks = view.move_tasks(&name).unwrap().unwrap();
        let sqs_bytes = documents.encoded_len() + MoveTasks { tasks }.encoded_len();
        *expected.entry(name.project.clone()).or_default() +=
            100 + name.project.len() + name.name.len() + metadata_bytes + sqs_bytes;
    }
    for (project, bytes) in expected {
        assert_eq!(
            view.stored_bytes(&project).unwrap(),
            bytes as u64,
            "{project}"
        );
    }
}

/// The rare things that a run came across.
fn situations(run: &Run) -> BTreeSet<String> {
    let mut met: BTreeSet<_> = run
        .model
        .met
        .iter()
        .chain(&run.ledger.sqs.met)
        .map(|&situation| situation.to_owned())
        .collect();
    if run.log.iter().any(|entry| entry.outcomes.is_none()) {
        met.insert("repeat".into());
    }

    for outcome in run
        .log
        .iter()
        .flat_map(|entry| entry.outcomes.iter().flatten())
    {
        met.extend(match outcome {
            Outcome::Refused(refusal) => format!("{refusal:?}")
                .split(['(', ' '])
                .next()
                .map(String::from),
            Outcome::Unfinished => Some("unfinished".into()),
            _ => None,
        });
    }
    met
}

/// Keeps a change to the workload from quietly making the test an easy one. One seed need not meet
/// everything.
fn assert_met(met: &BTreeSet<String>, wanted: &[&str]) {
    let missed: Vec<_> = wanted
        .iter()
        .filter(|situation| !met.contains(**situation))
        .collect();
    assert!(
        missed.is_empty() || setting("SEED").is_some(),
        "no run met {missed:?}"
    );
}
