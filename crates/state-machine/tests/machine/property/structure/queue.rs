//! All that is stored under one queue's id, held against its messages.

use std::collections::{BTreeMap, BTreeSet};

use quorate_state_machine::proto::{
    ClaimRecord, MessageRecord, MovedRecord, QueueRecord, RankedPlace, TenantRecord,
};

use super::{RECORD_BYTES, ends_ms, table};
use crate::replica::Replica;

/// The kinds of key in the table of timers.
const MESSAGE_ENDS: u64 = 1;
const CLAIM_ENDS: u64 = 2;
const DELAY_ENDS: u64 = 3;
const FIRST_LEVEL: u64 = 16;

/// One queue's, by position.
type Messages = BTreeMap<u64, MessageRecord>;

/// The tables whose keys begin with a queue's id.
pub struct Contents {
    pub messages: BTreeMap<[u64; 2], MessageRecord>,
    moved: BTreeMap<[u64; 2], MovedRecord>,
    returned: BTreeMap<[u64; 2], ()>,
    claims: BTreeMap<[u64; 2], ClaimRecord>,
    timers: BTreeMap<[u64; 4], ()>,
    group_ends: BTreeMap<[u64; 2], u64>,
    tenants: BTreeMap<[u64; 2], TenantRecord>,
}

/// Takes a queue's records out of a table, by the rest of their keys.
fn take<V>(table: &mut BTreeMap<[u64; 2], V>, queue: &QueueRecord) -> BTreeMap<u64, V> {
    let taken = table.extract_if([queue.id, 0]..[queue.id + 1, 0], |_, _| true);
    taken.map(|([_, rest], value)| (rest, value)).collect()
}

impl Contents {
    pub fn read(replica: &mut Replica) -> Self {
        Self {
            messages: table(replica, "messages"),
            moved: table(replica, "moved"),
            returned: table(replica, "returned"),
            claims: table(replica, "claims"),
            timers: table(replica, "timers"),
            group_ends: table(replica, "groups"),
            tenants: table(replica, "tenants"),
        }
    }

    pub fn assert_none_left(&self) {
        let left = [
            self.messages.len(),
            self.moved.len(),
            self.returned.len(),
            self.claims.len(),
            self.timers.len(),
            self.group_ends.len(),
            self.tenants.len(),
        ];
        assert_eq!(left, [0; 7], "records that belong to no queue");
    }

    /// Gives what the queue's messages and claims count towards the quota.
    pub fn take_and_check(&mut self, queue: &QueueRecord, met: &mut BTreeSet<&'static str>) -> u64 {
        let messages = take(&mut self.messages, queue);
        let claims = take(&mut self.claims, queue);
        let own = [queue.id, 0, 0, 0]..[queue.id + 1, 0, 0, 0];
        let timers = self.timers.extract_if(own, |_, _| true);
        let timers = timers.map(|([_, kind, at_ms, subject], ())| [kind, at_ms, subject]);
        let (timers, ranks) = timers.partition(|&[kind, ..]| kind < FIRST_LEVEL);

        check_counts(queue, &messages);
        check_states(queue, &messages, &claims);
        check_lists(queue, &messages);
        check_groups(&messages, &take(&mut self.group_ends, queue));
        check_tenants(&messages, &take(&mut self.tenants, queue));
        check_timers(queue, &messages, &claims, &timers);
        check_returned(queue, &messages, take(&mut self.returned, queue));
        check_ranks(queue, &messages, ranks);

        let moved = take(&mut self.moved, queue).into_iter();
        let moved = BTreeSet::from_iter(moved.map(|(id, moved)| (id, moved.position)));
        let places = messages.iter().map(|(&position, one)| (one.id, position));
        assert_eq!(
            moved,
            places.filter(|(id, position)| id != position).collect()
        );
        assert_eq!(queue.moved_count, moved.len() as u64);

        met.extend((queue.in_line_count > 0).then_some("tenant's line"));
        met.extend((queue.retention_pending_from > 0).then_some("retention pending"));
        met.extend(
            messages
                .values()
                .any(|one| one.is_deferred)
                .then_some("deferred"),
        );

        let records = (messages.len() + claims.len()) as u64;
        queue.body_bytes - queue.shared_body_bytes + queue.error_bytes + records * RECORD_BYTES
    }
}

fn is_ranked(message: &MessageRecord) -> bool {
    message.priority_offset != 0 || message.deliver_at_ms.is_some() || message.is_deferred
}

fn check_counts(queue: &QueueRecord, messages: &Messages) {
    let sum = |part: fn(&MessageRecord) -> u64| messages.values().map(part).sum();
    let expected = QueueRecord {
        message_count: sum(|_| 1),
        claimed_count: sum(|one| one.claim.is_some().into()),
        delayed_count: sum(|one| (one.delayed_until_ms != 0).into()),
        blocked_count: sum(|one| one.blocked.into()),
        ranked_count: sum(|one| is_ranked(one).into()),
        in_flight_count: sum(|one| one.is_in_flight.into()),
        received_s_sum: sum(|one| u64::from(one.is_in_flight) * one.received_ms / 1000),
        in_line_count: sum(|one| (one.is_in_line && one.blocked).into()),
        body_bytes: sum(|one| one.body_bytes.into()),
        shared_body_bytes: sum(|one| u64::from(one.shared_body != 0) * u64::from(one.body_bytes)),
        error_bytes: sum(|one| one.error_bytes.into()),
        has_retained: queue.has_retained || messages.values().any(|one| one.follows_retention),
        ..queue.clone()
    };
    assert_eq!(*queue, expected);
}

/// Each message is in one state, or else the cursor will reach it.
fn check_states(queue: &QueueRecord, messages: &Messages, claims: &BTreeMap<u64, ClaimRecord>) {
    assert_eq!(queue.claim_count, claims.len() as u64);
    assert!(queue.cursor == 0 || !messages[&queue.cursor].aside);

    for (position, message) in messages {
        let is_delayed = message.delayed_until_ms != 0;
        let is_free = message.claim.is_none() && !is_delayed;
        let states = [
            message.claim.is_some(),
            is_delayed,
            message.blocked,
            message.returned,
        ];
        match states.iter().filter(|is_in_it| **is_in_it).count() {
            0 => assert!(!message.aside && (1..=*position).contains(&queue.cursor)),
            count => assert_eq!(count, 1, "{message:?}"),
        }

        assert!(!message.is_in_flight || is_delayed, "{message:?}");
        assert_eq!(message.blocked, is_free && message.group_previous != 0);
        let is_untried = message.claim_count == message.claim_count_on_arrival;
        assert_eq!(
            message.is_in_line,
            is_free && is_untried && message.tenant != 0
        );
        if let Some(claim) = message.claim {
            assert!(claims[&claim.serial].positions.contains(position));
        }
    }
}

/// `links` gives a message's previous and next. Gives the first and the last of the positions.
fn check_links(
    messages: &Messages,
    positions: &[u64],
    links: fn(&MessageRecord) -> (u64, u64),
) -> (u64, u64) {
    let padded = [&[0], positions, &[0]].concat();
    for around in padded.windows(3) {
        let message = &messages[&around[1]];
        assert_eq!(links(message), (around[0], around[2]), "{message:?}");
    }
    (padded[1], padded[positions.len()])
}

fn positions_of(messages: &Messages, is_wanted: impl Fn(&MessageRecord) -> bool) -> Vec<u64> {
    let wanted = messages.iter().filter(|(_, message)| is_wanted(message));
    wanted.map(|(position, _)| *position).collect()
}

fn group_links(message: &MessageRecord) -> (u64, u64) {
    (message.group_previous, message.group_next)
}

fn check_lists(queue: &QueueRecord, messages: &Messages) {
    for (is_indexed, ends) in [
        (false, (queue.plain_first, queue.plain_last)),
        (true, (queue.aside_first, queue.aside_last)),
    ] {
        let list = positions_of(messages, |one| one.aside == is_indexed);
        assert_eq!(
            check_links(messages, &list, |one| (one.previous, one.next)),
            ends
        );
    }
}

fn check_groups(messages: &Messages, group_ends: &BTreeMap<u64, u64>) {
    let mut expected = BTreeMap::new();
    for message in messages.values() {
        if message.group != 0 {
            assert_eq!(message.tenant, 0);
            expected.entry(message.group).or_insert_with(|| {
                let group = positions_of(messages, |other| other.group == message.group);
                check_links(messages, &group, group_links).1
            });
        } else if !message.is_in_line {
            assert_eq!(group_links(message), (0, 0), "{message:?}");
        }
    }
    assert_eq!(*group_ends, expected);
}

fn check_tenants(messages: &Messages, tenants: &BTreeMap<u64, TenantRecord>) {
    let is_counted = |one: &&MessageRecord| one.tenant != 0 && (one.is_in_line || one.is_in_flight);
    let ids = BTreeSet::from_iter(messages.values().filter(is_counted).map(|one| one.tenant));
    assert_eq!(BTreeSet::from_iter(tenants.keys().copied()), ids);

    for (&id, tenant) in tenants {
        // A line is in the order in which its messages joined it, which only the links tell.
        let follow = |position: &u64| Some(messages[position].group_next).filter(|&next| next != 0);
        let first = Some(tenant.first).filter(|&first| first != 0);
        let mut line: Vec<_> = std::iter::successors(first, follow)
            .take(messages.len() + 1)
            .collect();
        let (first, last) = check_links(messages, &line, group_links);
        line.sort_unstable();
        assert_eq!(
            line,
            positions_of(messages, |one| one.tenant == id && one.is_in_line)
        );

        let in_flight = messages
            .values()
            .filter(|one| one.tenant == id && one.is_in_flight);
        let expected = TenantRecord {
            first,
            last,
            in_flight_count: in_flight.clone().count() as u64,
            received_s_sum: in_flight.map(|one| one.received_ms / 1000).sum(),
        };
        assert_eq!(*tenant, expected);
    }

    // Or else nothing would ever give it its place back.
    for message in messages.values().filter(|one| one.is_deferred) {
        assert!(message.is_in_line && message.returned, "{message:?}");
        assert!(tenants[&message.tenant].in_flight_count > 0, "{message:?}");
    }
}

fn check_timers(
    queue: &QueueRecord,
    messages: &Messages,
    claims: &BTreeMap<u64, ClaimRecord>,
    timers: &BTreeSet<[u64; 3]>,
) {
    let mut expected = BTreeSet::new();
    for (&position, message) in messages {
        expected.insert([MESSAGE_ENDS, ends_ms(message), position]);
        if message.delayed_until_ms != 0 {
            expected.insert([DELAY_ENDS, message.delayed_until_ms, position]);
        }
    }
    for (&serial, claim) in claims {
        expected.insert([
            CLAIM_ENDS,
            claim.started_ms + u64::from(claim.ttl_s) * 1000,
            serial,
        ]);
    }
    assert_eq!(*timers, expected);

    for &[kind, at_ms, _] in timers {
        let bound_ms = match kind {
            MESSAGE_ENDS => queue.message_ends_from_ms,
            CLAIM_ENDS => queue.claim_ends_from_ms,
            _ => queue.delay_ends_from_ms,
        };
        assert!(
            bound_ms.unwrap() <= at_ms,
            "a timer of kind {kind} is out of reach"
        );
    }
}

fn check_returned(queue: &QueueRecord, messages: &Messages, index: BTreeMap<u64, ()>) {
    assert_eq!(queue.returned_count, index.len() as u64);
    assert!(
        index
            .keys()
            .all(|&position| position >= queue.returned_from)
    );
    assert!(queue.returned_early.is_sorted());

    let mut all: Vec<_> = index
        .into_keys()
        .chain(queue.returned_early.clone())
        .collect();
    all.sort_unstable();
    assert_eq!(
        all,
        positions_of(messages, |one| one.returned && !is_ranked(one))
    );
}

fn check_ranks(queue: &QueueRecord, messages: &Messages, mut ranks: BTreeSet<[u64; 3]>) {
    for level in &queue.levels {
        let kind = FIRST_LEVEL + u64::from(level.level);
        let key = |place: RankedPlace| [kind, place.queue_time_ms, place.position];
        let within_reach = ranks.range(key(level.from.unwrap_or_default())..[kind + 1, 0, 0]);
        let all = ranks.range([kind, 0, 0]..[kind + 1, 0, 0]);
        assert_eq!(
            [within_reach.count(), all.count()],
            [level.count as usize; 2]
        );
        for place in &level.early {
            assert!(ranks.insert(key(*place)));
        }
    }

    let ready = messages
        .iter()
        .filter(|(_, one)| one.returned && is_ranked(one));
    let expected = ready.map(|(&position, one)| {
        let level = if one.is_deferred {
            10
        } else {
            5 - one.priority_offset
        };
        let queue_time_ms = one.created_ms - one.life_after_post_ms + one.queued_after_post_ms;
        [FIRST_LEVEL + level as u64, queue_time_ms, position]
    });
    assert_eq!(ranks, expected.collect());
}
