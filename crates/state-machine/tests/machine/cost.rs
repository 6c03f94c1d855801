//! Backlog costs disk, not time: an operation touches as many keys in a deep queue as in a shallow
//! one.

mod browse;
mod sqs;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use quorate_state_machine::metadata::DEFAULT_MESSAGE_DELAY;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::new_message::Due;
use quorate_state_machine::proto::{
    ClaimId, CreateQueue, NewMessage, Pop, RaiseVersion, Release, Subscribe, SubscriptionRecord,
};
use quorate_state_machine::{Disk, Fault, Machine, MemoryDisk, Outcome, VERSION, Visitor};

use crate::commands;
use crate::replica::{Origin, Replica, stamp};

const QUEUE: &str = "jobs";
const BATCH: usize = 10;

/// Counts lookups, seeks and the keys that scans pass. Deleted keys count too, as RocksDB has to
/// step over them.
#[derive(Default)]
struct CountingDisk {
    disk: MemoryDisk,
    deleted: Mutex<BTreeSet<Vec<u8>>>,
    reads: AtomicUsize,
}

impl CountingDisk {
    fn write(&self, key: &[u8], value: Option<&[u8]>) {
        self.disk.write(key, value);
        let mut deleted = self.deleted.lock().unwrap();
        match value {
            Some(_) => deleted.remove(key),
            None => deleted.insert(key.to_vec()),
        };
    }
}

impl Disk for CountingDisk {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        self.reads.fetch_add(1, Relaxed);
        self.disk.get(key)
    }

    fn scan(&self, from: &[u8], to: &[u8], visit: &mut Visitor<'_>) -> Result<(), Fault> {
        let mut end = to.to_vec();
        self.disk.scan(from, to, &mut |key, value| {
            self.reads.fetch_add(1, Relaxed);
            let goes_on = visit(key, value)?;
            if !goes_on {
                end = key.to_vec();
            }
            Ok(goes_on)
        })?;

        let deleted = self.deleted.lock().unwrap();
        let stepped_over = deleted.range(from.to_vec()..end).count();
        self.reads.fetch_add(1 + stepped_over, Relaxed);
        Ok(())
    }
}

/// Writes back after every command, so that the machine's buffers hide no read.
struct Bench {
    machine: Machine,
    disk: Arc<CountingDisk>,
    origin: Origin,
    now_ms: u64,
    writes: usize,
    /// An operation, with the keys that it read and wrote.
    costs: Vec<(&'static str, usize, usize)>,
}

impl Bench {
    fn new() -> Self {
        let disk = Arc::new(CountingDisk::default());
        let machine = Machine::open(disk.clone()).unwrap();
        let mut bench = Self {
            machine,
            disk,
            origin: Origin::default(),
            now_ms: 0,
            writes: 0,
            costs: Vec::new(),
        };
        bench.done(Action::RaiseVersion(RaiseVersion { version: VERSION }));
        bench
    }

    fn run(&mut self, action: Action) -> Outcome {
        let proposal = self.origin.propose(vec![commands::on(QUEUE, action)]);
        let applied = self
            .machine
            .apply(stamp(self.now_ms), proposal, true, &mut ());
        let outcome = applied.unwrap().unwrap().remove(0);

        self.machine.write_back(|key, value| {
            self.writes += 1;
            self.disk.write(key, value);
        });
        outcome
    }

    fn done(&mut self, action: Action) {
        assert_eq!(self.run(action), Outcome::Done);
    }

    fn post(&mut self, count: usize, delay_s: u32) {
        let message = NewMessage {
            delay_s: Some(delay_s),
            ..commands::message("job")
        };
        self.post_copies(count, message);
    }

    fn post_to_group(&mut self, count: usize, group: u64) {
        let message = NewMessage {
            group,
            ..commands::message("job")
        };
        self.post_copies(count, message);
    }

    fn post_with_priority(&mut self, count: usize, priority: u32) {
        let message = NewMessage {
            priority: Some(priority),
            ..commands::message("job")
        };
        self.post_copies(count, message);
    }

    fn schedule(&mut self, count: usize, seconds: u32) {
        let message = NewMessage {
            due: Some(Due::DeliverInS(seconds)),
            ..commands::message("job")
        };
        self.post_copies(count, message);
    }

    fn claim_and_delete(&mut self) {
        let (claim, ids) = self.claim();
        self.done(Action::Delete(commands::delete(ids, vec![claim])));
    }

    fn post_copies(&mut self, count: usize, message: NewMessage) {
        let outcome = self.run(Action::Post(commands::post(vec![message; count])));
        assert!(matches!(outcome, Outcome::Posted(_)));
    }

    fn claim(&mut self) -> (ClaimId, Vec<u64>) {
        let Outcome::Claimed(Some(claim)) = self.run(Action::Claim(commands::claim(BATCH as u32)))
        else {
            panic!("nothing was claimed");
        };
        assert_eq!(claim.messages.len(), BATCH);
        (
            claim.id,
            claim.messages.iter().map(|message| message.id.0).collect(),
        )
    }

    fn post_and_claim(&mut self, count: usize) -> Vec<(ClaimId, Vec<u64>)> {
        self.post(count, 0);
        (0..count / BATCH).map(|_| self.claim()).collect()
    }

    fn post_and_release(&mut self, count: usize) {
        for (claim, _) in self.post_and_claim(count) {
            self.done(Action::Release(commands::release(claim)));
        }
    }

    fn measure<T>(&mut self, name: &'static str, operation: impl FnOnce(&mut Self) -> T) -> T {
        self.disk.reads.store(0, Relaxed);
        self.writes = 0;
        let result = operation(self);
        self.costs
            .push((name, self.disk.reads.load(Relaxed), self.writes));
        result
    }

    /// The last operation empties the queue, so a run can measure only one of that kind.
    fn measure_all(
        mut self,
        last_name: &'static str,
        last: Action,
    ) -> Vec<(&'static str, usize, usize)> {
        self.post(5 * BATCH, 0);
        self.measure("post", |bench| bench.post(BATCH, 0));
        let (claim, ids) = self.measure("claim", Self::claim);
        self.measure("delete", |bench| {
            bench.done(Action::Delete(commands::delete(vec![ids[5]], vec![claim])))
        });
        self.measure("release", |bench| {
            bench.done(Action::Release(commands::release(claim)))
        });
        self.measure("claim again", Self::claim);

        let popped = self.measure("pop", |bench| {
            bench.run(Action::Pop(Pop {
                limit: 1,
                ..Default::default()
            }))
        });
        assert!(matches!(popped, Outcome::Popped(messages) if messages.len() == 1));

        let stats = self.measure("stats", |bench| {
            bench
                .machine
                .view(bench.now_ms)
                .in_queue(&commands::queue(QUEUE), |queue| queue.stats())
        });
        assert!(matches!(stats, Ok(Ok(Some(stats))) if stats.oldest_and_newest.is_some()));

        self.measure(last_name, |bench| bench.done(last));
        self.costs
    }
}

fn assert_flat(fill: impl Fn(&mut Bench, usize)) {
    for (name, ending) in [
        ("purge", Action::PurgeQueue(Default::default())),
        ("delete queue", Action::DeleteQueue(Default::default())),
    ] {
        let [shallow, deep] = [100, 1000].map(|depth| {
            let mut bench = Bench::new();
            fill(&mut bench, depth);
            bench.measure_all(name, ending.clone())
        });
        assert_eq!(shallow, deep, "(operation, keys read, keys written)");

        // Equal counts alone would pass if the disk counted nothing, or if everything were equally
        // dear.
        assert!(
            deep.iter()
                .all(|&(_, reads, writes)| reads > 0 && reads + writes <= 8 * BATCH),
            "{deep:?}"
        );
    }
}

#[test]
fn cost_does_not_grow_with_ready_messages() {
    assert_flat(|bench, depth| bench.post(depth, 0));
}

#[test]
fn cost_does_not_grow_with_claimed_messages() {
    assert_flat(|bench, depth| drop(bench.post_and_claim(depth)));
}

#[test]
fn cost_does_not_grow_with_released_messages() {
    assert_flat(Bench::post_and_release);
}

#[test]
fn cost_does_not_grow_with_delayed_messages() {
    assert_flat(|bench, depth| {
        let metadata = Some(commands::metadata([(DEFAULT_MESSAGE_DELAY, "60".into())]));
        bench.run(Action::CreateQueue(CreateQueue {
            metadata,
            ..Default::default()
        }));
        bench.post(depth, 60);
    });
}

#[test]
fn cost_does_not_grow_with_messages_that_have_come_and_gone() {
    assert_flat(|bench, depth| {
        bench.post_and_release(depth);
        for _ in 0..depth / BATCH {
            bench.claim_and_delete();
        }
    });
}

#[test]
fn cost_does_not_grow_with_scheduled_messages() {
    assert_flat(|bench, depth| bench.schedule(depth, 60));
}

#[test]
fn cost_does_not_grow_with_scheduled_messages_that_have_come_and_gone() {
    assert_flat(|bench, depth| {
        bench.schedule(depth, 1);
        bench.now_ms += 1000;
        (0..depth / BATCH).for_each(|_| bench.claim_and_delete());
    });
}

#[test]
fn cost_does_not_grow_with_messages_of_a_lower_priority() {
    assert_flat(|bench, depth| bench.post_with_priority(depth, 1));
}

#[test]
fn cost_does_not_grow_with_prioritised_messages_that_have_come_and_gone() {
    assert_flat(|bench, depth| {
        for priority in [1, 7, 9] {
            bench.post_with_priority(depth, priority);
        }
        (0..3 * depth / BATCH).for_each(|_| bench.claim_and_delete());
    });
}

#[test]
fn an_urgent_claim_costs_the_same_behind_any_backlog_and_history() {
    let [shallow, deep] = [100, 1000].map(|depth| {
        let mut bench = Bench::new();
        bench.post(depth, 0);
        bench.post_with_priority(depth, 7);
        for _ in 0..depth / BATCH {
            bench.post_with_priority(BATCH, 9);
            bench.claim_and_delete();
        }

        bench.measure("post", |bench| bench.post_with_priority(BATCH, 9));
        bench.measure("claim", Bench::claim);
        bench.measure("claim from the next level", Bench::claim);
        bench.costs
    });
    assert_eq!(shallow, deep, "(operation, keys read, keys written)");
}

#[test]
fn an_old_message_that_is_released_again_and_again_makes_no_claim_dearer() {
    for priority in [1, 4, 9] {
        let [shallow, deep] = [100, 1000].map(|depth| {
            let mut bench = Bench::new();
            bench.post_with_priority(1 + depth + 5 * BATCH, priority);

            // Each round takes the old message and some new ones, and finishes only the new.
            let round = |bench: &mut Bench| {
                let (claim, ids) = bench.claim();
                bench.done(Action::Delete(commands::delete(
                    ids[1..].into(),
                    vec![claim],
                )));
                bench.done(Action::Release(commands::release(claim)));
            };
            (0..depth / (BATCH - 1)).for_each(|_| round(&mut bench));
            bench.measure("claim, delete and release", round);
            bench.costs
        });
        assert_eq!(shallow, deep, "at priority {priority}");
    }
}

#[test]
fn cost_does_not_grow_with_a_group_behind_a_claimed_message() {
    assert_flat(|bench, depth| {
        bench.post_to_group(depth, 1);
        bench.claim();
    });
}

#[test]
fn cost_does_not_grow_with_a_group_behind_a_delayed_message() {
    assert_flat(|bench, depth| {
        bench.post_to_group(depth, 1);
        let (claim, _) = bench.claim();
        bench.done(Action::Release(Release {
            delay_s: 60,
            ..commands::release(claim)
        }));
    });
}

#[test]
fn the_size_of_groups_does_not_change_the_cost_of_working_on_one() {
    let [shallow, deep] = [100, 1000].map(|depth| {
        let mut bench = Bench::new();
        bench.post_to_group(depth, 1);
        bench.claim();
        bench.post_to_group(depth, 2);

        bench.measure("post to the blocked group", |bench| {
            bench.post_to_group(BATCH, 1)
        });
        let (claim, ids) = bench.measure("claim from the other", Bench::claim);
        bench.measure("delete", |bench| {
            bench.done(Action::Delete(commands::delete(ids, vec![claim])))
        });
        bench.measure("claim again", Bench::claim);

        let none = bench.measure("claim in vain", |bench| {
            bench.run(Action::Claim(commands::claim(1)))
        });
        assert_eq!(none, Outcome::Claimed(None));
        bench.costs
    });
    assert_eq!(shallow, deep, "(operation, keys read, keys written)");
}

#[test]
fn a_group_that_lags_pays_nothing_for_those_that_have_passed_it() {
    let [shallow, deep] = [100, 1000].map(|depth| {
        let mut bench = Bench::new();
        bench.post_to_group(3 * BATCH, 1);
        let (claim, ids) = bench.claim();
        (0..=depth as u64).for_each(|group| bench.post_to_group(1, 2 + group));
        (0..depth / BATCH).for_each(|_| drop(bench.claim()));
        bench.done(Action::Delete(commands::delete(ids, vec![claim])));
        bench.measure("claim", Bench::claim);
        bench.costs
    });
    assert_eq!(shallow, deep, "(operation, keys read, keys written)");
}

#[test]
fn a_claim_of_a_freshly_released_message_passes_no_deleted_keys() {
    let [shallow, deep] = [100, 1000].map(|depth| {
        let mut bench = Bench::new();
        let (oldest, _) = bench.post_and_claim(BATCH).remove(0);
        bench.post_and_release(depth);
        (0..depth / BATCH).for_each(|_| drop(bench.claim()));

        // One proposal, so that the release is still in the machine's buffers when the claim looks.
        let actions = [
            Action::Release(commands::release(oldest)),
            Action::Claim(commands::claim(BATCH as u32)),
        ];
        let proposal = bench
            .origin
            .propose(actions.map(|action| commands::on(QUEUE, action)).into());
        bench.measure("release and claim", |bench| {
            bench
                .machine
                .apply(stamp(0), proposal, true, &mut ())
                .unwrap()
        });
        bench.costs
    });
    assert_eq!(shallow, deep);
}

#[test]
fn one_sweep_ends_a_bounded_number_of_subscriptions() {
    let mut replica = Replica::default();
    let mut origin = Origin::default();
    let mut apply = |replica: &mut Replica, now_ms, command| {
        let proposal = origin.propose(vec![command]);
        let applied = replica
            .machine
            .apply(stamp(now_ms), proposal, true, &mut ());
        applied.unwrap().unwrap().remove(0)
    };
    apply(&mut replica, 0, commands::raise_version(VERSION));

    for number in 0..1000 {
        let subscription = SubscriptionRecord {
            subscriber: number.to_string(),
            ttl_s: 60,
            ..Default::default()
        };
        let subscribe = Subscribe {
            subscription: Some(subscription),
            count_max: 10,
            ..Default::default()
        };
        apply(
            &mut replica,
            0,
            commands::on(&format!("q{}", number / 10), Action::Subscribe(subscribe)),
        );
    }

    assert_eq!(
        apply(&mut replica, 60_000, commands::sweep()),
        Outcome::Unfinished
    );
    assert_eq!(replica.record_counts()["subscriptions"], 510);
}
