//! The walk that counts or extends the ttls of a restored state.

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::new_message::Due;
use quorate_state_machine::proto::{
    Command, CreateQueue, NewMessage, Stamp, Subscribe, SubscriptionRecord,
};
use quorate_state_machine::{Outcome, RestoreReport, RestoreWalk, SubscriptionId, Ttls};

use crate::commands::*;
use crate::replica::{Origin, Replica};

const SECOND: u64 = 1000;
const HOUR: u64 = 3600 * SECOND;
const DAY: u64 = 24 * HOUR;
const POSTED: u64 = 1_800_000_000_000;

struct Rig {
    replica: Replica,
    origin: Origin,
    time: Stamp,
}

impl Rig {
    fn new(version: u32, lag_ms: Option<u64>) -> Self {
        let mut rig = Self {
            replica: Replica::default(),
            origin: Origin::default(),
            time: Stamp {
                now_ms: POSTED,
                lag_ms,
            },
        };
        rig.run(raise_version(version));
        rig
    }

    fn run(&mut self, command: Command) -> Outcome {
        let proposal = self.origin.propose(vec![command]);
        let machine = &mut self.replica.machine;
        let outcomes = machine.apply(self.time, proposal, true, &mut ());
        let outcome = outcomes.unwrap().unwrap().remove(0);
        assert!(!matches!(outcome, Outcome::Refused(_)), "{outcome:?}");
        outcome
    }

    fn post(&mut self, queue: &str, messages: Vec<NewMessage>) {
        self.run(on(queue, Action::Post(post(messages))));
    }

    /// Gives the report, and the most memory that a step's changes took.
    fn restore(&mut self, unix_ms: u64, ttls: Ttls) -> (RestoreReport, usize) {
        self.replica.restart();
        let mut walk = RestoreWalk::new(self.replica.machine.time(), unix_ms, ttls);
        let mut bytes_max = 0;
        loop {
            let is_done = self.replica.machine.restore_step(&mut walk).unwrap();
            bytes_max = bytes_max.max(self.replica.machine.buffered_bytes());
            self.replica.restart();
            if is_done {
                return (walk.report(), bytes_max);
            }
        }
    }

    fn sweep_at(&mut self, now_ms: u64) {
        self.time.now_ms = now_ms;
        while self.run(sweep()) == Outcome::Unfinished {}
    }

    /// How many messages have expired by then.
    fn expired_at(&mut self, now_ms: u64) -> u64 {
        self.sweep_at(now_ms);
        self.replica.machine.totals().1.expired
    }
}

fn living(ttl_s: u32) -> NewMessage {
    NewMessage {
        ttl_s: Some(ttl_s),
        ..message("1")
    }
}

#[test]
fn the_count_changes_nothing_and_foretells_the_start() {
    let mut rig = Rig::new(2, Some(0));
    let policy = metadata([
        ("_dead_letter_queue", r#""dead""#.to_owned()),
        ("_dead_letter_on_expiry", "true".to_owned()),
    ]);
    let create = CreateQueue {
        metadata: Some(policy),
    };
    rig.run(on("kept", Action::CreateQueue(create)));
    rig.post("kept", vec![living(60), living(60), living(86_401)]);
    rig.post("shop/jobs", vec![living(86_400), living(86_401)]);
    rig.post("deleted", vec![living(60)]);
    rig.run(on("deleted", Action::DeleteQueue(Default::default())));

    let before = rig.replica.snapshot();
    let expected = RestoreReport {
        gap_ms: DAY,
        messages_expiring: 3,
        dead_letters: 2,
        ..RestoreReport::default()
    };
    assert_eq!(rig.restore(POSTED + DAY, Ttls::Keep).0, expected);
    assert_eq!(rig.replica.snapshot(), before);

    assert_eq!(rig.expired_at(POSTED + DAY), 1);
    assert_eq!(rig.replica.machine.totals().1.dead_lettered, 2);
}

#[test]
fn each_message_has_the_time_that_it_had_left_and_a_claim_does_not() {
    for version in [1, 2] {
        let mut rig = Rig::new(version, Some(0));
        rig.post("jobs", vec![living(3600), living(7200)]);
        rig.post("ended", vec![living(60)]);
        rig.time.now_ms += HOUR / 2;
        rig.run(on("jobs", Action::Claim(claim(1))));

        let start = rig.time.now_ms + DAY;
        let (report, _) = rig.restore(start, Ttls::Extend);
        assert_eq!(report.messages_extended, 2);
        assert_eq!(report.messages_expiring, 1);
        assert_eq!(rig.replica.machine.version(), version);

        assert_eq!(rig.expired_at(start), 1);
        let view = rig.replica.machine.view(start);
        assert_eq!(view.claimable_count(&queue("jobs")).unwrap(), 2);

        assert_eq!(rig.expired_at(start + HOUR / 2 - 1), 1);
        assert_eq!(rig.expired_at(start + HOUR / 2), 2);
        assert_eq!(rig.expired_at(start + 3 * HOUR / 2 - 1), 2);
        assert_eq!(rig.expired_at(start + 3 * HOUR / 2), 3);
        assert!(!rig.replica.record_counts().contains_key("timers"));
    }
}

#[test]
fn a_schedule_keeps_its_time_and_gets_back_only_what_has_run() {
    let mut rig = Rig::new(2, Some(0));
    let due_in = |seconds| NewMessage {
        due: Some(Due::DeliverInS(seconds)),
        ..living(60)
    };
    rig.post("jobs", vec![due_in(3600), due_in(2 * 86_400)]);

    let start = POSTED + DAY;
    assert_eq!(rig.restore(start, Ttls::Extend).0.messages_extended, 1);
    assert_eq!(rig.expired_at(start + 60 * SECOND - 1), 0);
    assert_eq!(rig.expired_at(start + 60 * SECOND), 1);

    for (now_ms, claimable) in [(POSTED + 2 * DAY - 1, 0), (POSTED + 2 * DAY, 1)] {
        rig.sweep_at(now_ms);
        let view = rig.replica.machine.view(now_ms);
        assert_eq!(view.claimable_count(&queue("jobs")).unwrap(), claimable);
    }
    assert_eq!(rig.expired_at(POSTED + 2 * DAY + 60 * SECOND), 2);
}

#[test]
fn a_subscription_is_extended_and_its_notifications_stay() {
    let mut rig = Rig::new(2, Some(0));
    let subscription = SubscriptionRecord {
        subscriber: "http://127.0.0.1/hook".into(),
        ttl_s: 3600,
        backlog_max: 10,
        backlog_bytes_max: 1000,
        ..Default::default()
    };
    let subscribe = Subscribe {
        subscription: Some(subscription),
        count_max: 1,
    };
    let Outcome::Subscription(record) = rig.run(on("jobs", Action::Subscribe(subscribe))) else {
        panic!("not subscribed");
    };
    let id = SubscriptionId(record.id);
    rig.post("jobs", vec![living(60)]);

    let start = POSTED + DAY;
    assert_eq!(rig.restore(start, Ttls::Keep).0.subscriptions_expiring, 1);
    let expected = RestoreReport {
        gap_ms: DAY,
        messages_extended: 1,
        subscriptions_extended: 1,
        ..RestoreReport::default()
    };
    assert_eq!(rig.restore(start, Ttls::Extend).0, expected);

    rig.sweep_at(start + HOUR - 1);
    let view = rig.replica.machine.view(start + HOUR - 1);
    assert_eq!(
        view.subscription(id).unwrap().unwrap().ends_ms,
        start + HOUR
    );
    assert_eq!(view.claimable_count(&id.queue()).unwrap(), 1);

    rig.sweep_at(start + HOUR);
    let view = rig.replica.machine.view(start + HOUR);
    assert_eq!(view.subscription(id).unwrap(), None);
}

#[test]
fn the_gap_is_in_the_time_of_the_log() {
    let cases = [
        (Some(HOUR), POSTED + DAY, DAY - HOUR),
        // The cluster will not count the time for which it was down.
        (None, POSTED + DAY, 0),
        (Some(0), POSTED - DAY, 0),
    ];
    for (lag_ms, unix_ms, gap_ms) in cases {
        let mut rig = Rig::new(2, lag_ms);
        rig.post("jobs", vec![living(60)]);

        assert_eq!(rig.restore(unix_ms, Ttls::Extend).0.gap_ms, gap_ms);
        assert_eq!(rig.expired_at(POSTED + gap_ms + 60 * SECOND - 1), 0);
        assert_eq!(rig.expired_at(POSTED + gap_ms + 60 * SECOND), 1);
    }
}

#[test]
fn steps_are_bounded_and_reach_each_message_once() {
    let step_bytes = |thousands: u64| {
        let mut rig = Rig::new(2, Some(0));
        for number in 0..thousands {
            rig.post("deep", vec![living(60); 999]);
            rig.post(&format!("project{number}/jobs"), vec![living(60)]);
        }

        let start = POSTED + DAY;
        let (report, bytes_max) = rig.restore(start, Ttls::Extend);
        assert_eq!(report.messages_extended, thousands * 1000);
        assert_eq!(rig.expired_at(start + 60 * SECOND - 1), 0);
        assert_eq!(rig.expired_at(start + 60 * SECOND), thousands * 1000);
        bytes_max
    };
    assert!(step_bytes(15) < step_bytes(5) * 3 / 2);
}
