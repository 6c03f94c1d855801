//! The same for the commands of SQS, and what an entry that is full of them costs.

use std::sync::atomic::Ordering::Relaxed;

use quorate_state_machine::metadata::{DEAD_LETTER_QUEUE, DEFAULT_MESSAGE_TTL, MAX_CLAIM_COUNT};
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{
    CancelMoveTask, ChangeVisibility, Clear, Command, Configure, Idempotency, NewMessage,
    QueueDocuments, Receipt, Receive, StartMoveTask,
};
use quorate_state_machine::{Outcome, QueueShape};

use super::{BATCH, Bench};
use crate::replica::stamp;
use crate::{commands, sqs_commands};

const STANDARD: &str = "jobs";
const FIFO: &str = "jobs.fifo";
/// No command of an entry starts once this many records have been counted.
const RECORDS_PER_ENTRY: usize = 16_384;
/// A record that is counted stands for a message with its body, its timers and its neighbours.
const KEYS_PER_RECORD_MAX: usize = 8;

/// A bench with one queue that SQS has made.
struct SqsBench {
    bench: Bench,
    path: &'static str,
    /// Gives each message its deduplication id, and each receive its secrets.
    counter: u64,
}

impl SqsBench {
    fn new(path: &'static str) -> Self {
        let mut this = Self {
            bench: Bench::new(),
            path,
            counter: 1,
        };
        let create = Action::Configure(sqs_commands::configure(Default::default()));
        this.entry(vec![commands::on("dead", create.clone())]);
        assert_eq!(this.run(create), Outcome::QueueCreated);
        this
    }

    fn entry(&mut self, commands: Vec<Command>) -> Vec<Outcome> {
        let Bench {
            machine,
            disk,
            origin,
            now_ms,
            writes,
            ..
        } = &mut self.bench;
        let applied = machine.apply(stamp(*now_ms), origin.propose(commands), true, &mut ());
        machine.write_back(|key, value| {
            *writes += 1;
            disk.write(key, value);
        });
        applied.unwrap().unwrap()
    }

    fn run(&mut self, action: Action) -> Outcome {
        let outcome = self.entry(vec![commands::on(self.path, action)]).remove(0);
        assert_took_effect(&outcome);
        outcome
    }

    fn measure<T>(&mut self, name: &'static str, operation: impl FnOnce(&mut Self) -> T) -> T {
        self.bench.disk.reads.store(0, Relaxed);
        self.bench.writes = 0;
        let result = operation(self);
        let reads = self.bench.disk.reads.load(Relaxed);
        self.bench.costs.push((name, reads, self.bench.writes));
        result
    }

    fn sending(&mut self, groups: impl Iterator<Item = u64>) -> Action {
        let mut messages = Vec::new();
        let mut terms = Vec::new();
        for group in groups {
            let message = NewMessage {
                group,
                ..commands::message("job")
            };
            self.counter += 1;
            let id = self.counter.to_string();
            terms.push(sqs_commands::terms(self.path, &message, Some(&id)));
            messages.push(message);
        }
        Action::Send(sqs_commands::send(commands::post(messages), terms))
    }

    fn send(&mut self, count: usize, group: u64) {
        let send = self.sending(std::iter::repeat_n(group, count));
        self.run(send);
    }

    fn send_to_own_groups(&mut self, count: usize) {
        let send = self.sending((1000..).take(count));
        self.run(send);
    }

    fn receiving(&mut self, limit: usize) -> Receive {
        self.counter += limit as u64;
        sqs_commands::receive(limit, self.counter)
    }

    fn receive(&mut self, count: usize) -> Vec<Receipt> {
        let receive = self.receiving(count);
        let Outcome::Received { deliveries, .. } = self.run(Action::Receive(receive)) else {
            panic!("nothing was received");
        };
        assert_eq!(deliveries.len(), count);
        deliveries.iter().map(|one| one.receipt).collect()
    }

    fn change(&mut self, receipts: &[Receipt], visibility_s: u32) {
        let change = sqs_commands::change_visibility(receipts, visibility_s);
        self.run(Action::ChangeVisibility(change));
    }

    fn configuring(&self, entries: &[(&str, &str)]) -> Configure {
        let view = self.bench.machine.view(self.bench.now_ms);
        let config = view.queue_config(&commands::queue(self.path)).unwrap();
        let entries = entries.iter().map(|&(key, value)| (key, value.into()));
        Configure {
            revision: Some(config.unwrap().revision),
            ..sqs_commands::configure(commands::metadata(entries))
        }
    }

    /// Those that are free, in flight and delayed.
    fn counts(&self) -> [u64; 3] {
        let view = self.bench.machine.view(self.bench.now_ms);
        let summary = view.summary(&commands::queue(self.path)).unwrap().unwrap();
        [summary.free, summary.claimed, summary.delayed]
    }

    fn measure_all(mut self) -> Vec<(&'static str, usize, usize)> {
        self.send(5 * BATCH, 2);
        self.measure("send", |this| this.send(BATCH, 2));
        let receipts = self.measure("receive", |this| this.receive(BATCH));
        self.measure("hide for longer", |this| this.change(&receipts, 60));
        self.measure("free", |this| this.change(&receipts, 0));
        let receipts = self.measure("receive again", |this| this.receive(BATCH));
        self.measure("delete", |this| this.run(sqs_commands::delete(receipts)));

        let configure = Action::Configure(self.configuring(&[(MAX_CLAIM_COUNT, "5")]));
        self.measure("configure", |this| this.run(configure));
        self.measure("start a move", |this| this.run(start_move()));
        self.measure("cancel it", |this| this.run(cancel_move()));
        self.measure("clear", |this| this.run(clear()));
        self.bench.costs
    }
}

fn start_move() -> Action {
    Action::StartMoveTask(StartMoveTask {
        to: Some("dead".into()),
        ..Default::default()
    })
}

fn cancel_move() -> Action {
    Action::CancelMoveTask(CancelMoveTask::default())
}

fn clear() -> Action {
    Action::Clear(Clear::default())
}

/// A command that is refused costs little, and so proves nothing.
fn assert_took_effect(outcome: &Outcome) {
    let took_effect = match outcome {
        Outcome::Refused(_) | Outcome::Unfinished => false,
        Outcome::Receipts(results) => results.iter().all(Result::is_ok),
        _ => true,
    };
    assert!(took_effect, "{outcome:?}");
}

fn assert_flat(fill: impl Fn(&mut SqsBench, usize)) {
    for path in [STANDARD, FIFO] {
        let [shallow, deep] = [100, 1000].map(|depth| {
            let mut bench = SqsBench::new(path);
            fill(&mut bench, depth);
            bench.measure_all()
        });
        assert_eq!(
            shallow, deep,
            "{path}: (operation, keys read, keys written)"
        );

        let is_modest =
            |&(_, reads, writes): &(_, usize, usize)| reads > 0 && reads + writes <= 12 * BATCH;
        assert!(deep.iter().all(is_modest), "{path}: {deep:?}");
    }
}

#[test]
fn cost_does_not_grow_with_ready_messages() {
    assert_flat(|bench, depth| bench.send(depth, 1));
}

#[test]
fn cost_does_not_grow_with_groups_or_tenants() {
    assert_flat(SqsBench::send_to_own_groups);
}

#[test]
fn cost_does_not_grow_with_messages_in_flight() {
    assert_flat(|bench, depth| {
        bench.send(depth, 1);
        bench.receive(depth);
    });
}

#[test]
fn cost_does_not_grow_with_the_backlog_of_a_held_group_or_a_noisy_tenant() {
    assert_flat(|bench, depth| {
        bench.send(depth, 1);
        bench.receive(30);
    });
}

#[test]
fn cost_does_not_grow_with_messages_that_have_timed_out() {
    assert_flat(|bench, depth| {
        bench.send_to_own_groups(depth);
        bench.receive(depth);
        bench.bench.now_ms += 30_000;
        bench.run(Action::Settle(Default::default()));
    });
}

#[test]
fn cost_does_not_grow_with_messages_that_have_come_and_gone() {
    assert_flat(|bench, depth| {
        bench.send(depth, 1);
        for _ in 0..depth / BATCH {
            let receipts = bench.receive(BATCH);
            bench.change(&receipts, 0);
            let receipts = bench.receive(BATCH);
            bench.run(sqs_commands::delete(receipts));
        }
    });
}

#[test]
fn a_new_retention_and_a_move_task_take_steps_of_one_size_at_any_depth() {
    let [shallow, deep] = [3000, 6000].map(|depth| {
        let mut bench = SqsBench::new(STANDARD);
        bench.send(depth, 0);
        let sweep = |this: &mut SqsBench| this.entry(vec![commands::sweep()]);

        let configure = Action::Configure(bench.configuring(&[(DEFAULT_MESSAGE_TTL, "60")]));
        bench.measure("configure", |this| this.run(configure));
        assert_eq!(bench.measure("spread", sweep), [Outcome::Unfinished]);
        bench.run(start_move());
        assert_eq!(bench.measure("move", sweep), [Outcome::Unfinished]);
        bench.bench.costs
    });
    assert_eq!(shallow, deep, "(operation, keys read, keys written)");
}

#[test]
fn a_read_shows_that_a_receive_would_get_nothing() {
    for path in [STANDARD, FIFO] {
        let mut bench = SqsBench::new(path);
        let has_ready = |this: &SqsBench| {
            let view = this.bench.machine.view(this.bench.now_ms);
            let read = view.in_queue(&commands::queue(path), |queue| {
                Ok(queue.has_ready_messages())
            });
            read.unwrap().unwrap().unwrap()
        };
        assert!(!has_ready(&bench));

        // The second waits for the first only in a FIFO queue.
        bench.send(2, 1);
        bench.receive(1);
        assert_eq!(has_ready(&bench), path == STANDARD);
        if path == STANDARD {
            bench.receive(1);
        }
        assert!(!has_ready(&bench));

        // Should one reach the log all the same, it keeps no answer for its attempt.
        let tables = |this: &SqsBench| {
            let mut contents = this.bench.disk.disk.contents().clone();
            // The first two hold the log's time and the proposal's number.
            contents.split_off([3].as_slice())
        };
        let before = tables(&bench);
        let receive = Command {
            idempotency: Some(attempt(1)),
            ..commands::on(path, Action::Receive(bench.receiving(BATCH)))
        };
        assert!(bench.entry(vec![receive])[0].found_nothing());
        assert!(tables(&bench) == before);
    }
}

fn attempt(number: u64) -> Idempotency {
    Idempotency {
        key_low: number,
        window_s: 300,
        ..Default::default()
    }
}

/// Applies the commands as one entry, and gives the outcomes of those that ran. Their keys must
/// be within both the entry's budget and the estimate by which a node fills an entry.
fn assert_bounded(
    bench: &mut SqsBench,
    name: &'static str,
    commands: Vec<Command>,
) -> Vec<Outcome> {
    let estimates: Vec<_> = commands
        .iter()
        .map(|command| command.estimated_records(QueueShape::default()))
        .collect();
    let mut outcomes = bench.measure(name, |this| this.entry(commands));
    outcomes.retain(|outcome| *outcome != Outcome::Unfinished);
    outcomes.iter().for_each(assert_took_effect);
    assert!(outcomes.len() >= 100, "{name}: only {} ran", outcomes.len());

    let (_, reads, writes) = bench.bench.costs.pop().unwrap();
    let estimate: usize = estimates[..outcomes.len()].iter().sum();
    assert!(
        reads + writes <= KEYS_PER_RECORD_MAX * estimate.min(RECORDS_PER_ENTRY),
        "{name}: {reads} reads and {writes} writes, for an estimate of {estimate} records"
    );
    outcomes
}

fn receipts_by_receive(outcomes: Vec<Outcome>) -> Vec<Vec<Receipt>> {
    let receipts = |outcome| match outcome {
        Outcome::Received { deliveries, .. } if deliveries.len() == BATCH => {
            deliveries.iter().map(|one| one.receipt).collect()
        }
        other => panic!("{other:?}"),
    };
    outcomes.into_iter().map(receipts).collect()
}

#[test]
fn a_thousand_commands_on_messages_stay_within_an_entrys_budget() {
    for path in [STANDARD, FIFO] {
        let mut bench = SqsBench::new(path);
        // Each message has a group or a tenant to itself, which costs the most.
        let sends: Vec<_> = (0..1000)
            .map(|index| commands::on(path, bench.sending((1 + index * 10..).take(BATCH))))
            .collect();
        let sent = assert_bounded(&mut bench, "send", sends.clone()).len();
        assert!(sent < 1000, "the budget stopped none");
        sends[sent..]
            .chunks(100)
            .for_each(|rest| _ = bench.entry(rest.into()));

        let receive = |index| Command {
            idempotency: (path == FIFO).then(|| attempt(index)),
            ..commands::on(path, Action::Receive(bench.receiving(BATCH)))
        };
        let receives: Vec<_> = (0..1000).map(receive).collect();
        let received = assert_bounded(&mut bench, "receive", receives.clone());
        let mut receipts = receipts_by_receive(received);
        if path == FIFO {
            assert_bounded(&mut bench, "duplicates", sends);
            let repeats = receives[..receipts.len()].into();
            let repeated = receipts_by_receive(assert_bounded(&mut bench, "repeat", repeats));
            assert_eq!(repeated, receipts[..repeated.len()]);
        }

        // The same ones again and again, to make up a thousand.
        let change = |receipts: &Vec<Receipt>| {
            let change = sqs_commands::change_visibility(receipts, 60);
            commands::on(path, Action::ChangeVisibility(change))
        };
        let changes = receipts.iter().cycle().take(1000).map(change).collect();
        assert_bounded(&mut bench, "change visibility", changes);

        let take_back = |receipts: Vec<Receipt>| {
            let change = ChangeVisibility {
                undelivered: true,
                ..sqs_commands::change_visibility(&receipts, 0)
            };
            commands::on(path, Action::ChangeVisibility(change))
        };
        let takes_back = receipts.drain(..100).map(take_back).collect();
        assert_bounded(&mut bench, "take back", takes_back);

        let delete =
            |receipts: &Vec<Receipt>| commands::on(path, sqs_commands::delete(receipts.clone()));
        let deletes = receipts.iter().cycle().take(1000).map(delete).collect();
        assert_bounded(&mut bench, "delete", deletes);
    }
}

#[test]
fn a_thousand_commands_on_queues_stay_within_an_entrys_budget() {
    let mut bench = SqsBench::new(STANDARD);
    let on_each = |action: Action| -> Vec<_> {
        let paths = (0..1000).map(|number| format!("q{number}"));
        paths
            .map(|path| commands::on(&path, action.clone()))
            .collect()
    };

    let tags = (0..50).map(|number| (number.to_string(), "t".repeat(256)));
    let create = Configure {
        documents: Some(QueueDocuments {
            policy: "p".repeat(8192),
            tags: tags.collect(),
            ..Default::default()
        }),
        ..sqs_commands::configure(Default::default())
    };
    let made = assert_bounded(&mut bench, "create", on_each(Action::Configure(create)));
    assert!(made.len() < 1000, "the budget stopped none");

    bench.entry(on_each(Action::CreateQueue(Default::default())));
    let send = bench.sending(std::iter::once(1));
    assert_bounded(&mut bench, "send", on_each(send));
    assert_bounded(&mut bench, "start a move", on_each(start_move()));
    assert_bounded(&mut bench, "cancel it", on_each(cancel_move()));
    assert_bounded(&mut bench, "clear", on_each(clear()));
}

/// No estimate can foresee this work, so only the entry's own budget bounds it.
#[test]
fn a_thousand_receives_that_meet_dead_letters_stay_within_an_entrys_budget() {
    let mut bench = SqsBench::new(STANDARD);
    let policy = [(MAX_CLAIM_COUNT, "1"), (DEAD_LETTER_QUEUE, r#""dead""#)];
    bench.run(Action::Configure(bench.configuring(&policy)));
    bench.send(8000, 0);
    let receipts = bench.receive(8000);
    bench.change(&receipts, 0);

    let receive = commands::on(STANDARD, Action::Receive(bench.receiving(BATCH)));
    let outcomes = bench.measure("receive", |this| this.entry(vec![receive; 1000]));
    assert!(
        outcomes
            .iter()
            .all(|outcome| *outcome == Outcome::Unfinished)
    );
    assert!(
        (1..6000).contains(&bench.counts()[0]),
        "{:?}",
        bench.counts()
    );

    let (_, reads, writes) = bench.bench.costs[0];
    assert!(reads + writes <= KEYS_PER_RECORD_MAX * RECORDS_PER_ENTRY);
}

/// That many is where AWS stops.
#[test]
fn more_than_120_000_messages_can_be_in_flight() {
    let mut bench = SqsBench::new(STANDARD);
    let mut first = Vec::new();
    for _ in 0..121 {
        // In one entry, so that each message is written once.
        let send = bench.sending(std::iter::repeat_n(0, 1000));
        let receive = Action::Receive(bench.receiving(1000));
        let both = [send, receive].map(|action| commands::on(STANDARD, action));
        if let Outcome::Received { deliveries, .. } = &bench.entry(both.into())[1]
            && first.is_empty()
        {
            first.push(deliveries[0].receipt);
        }
    }
    assert_eq!(bench.counts(), [0, 121_000, 0]);

    bench.run(sqs_commands::delete(first));
    assert_eq!(bench.counts(), [0, 120_999, 0]);

    // When they all time out at once, the next receive does not wait for the last of them.
    bench.bench.now_ms += 30_000;
    bench.measure("receive", |this| this.receive(BATCH));
    let (_, reads, writes) = bench.bench.costs[0];
    assert!(reads + writes <= RECORDS_PER_ENTRY, "{reads}, {writes}");
}
