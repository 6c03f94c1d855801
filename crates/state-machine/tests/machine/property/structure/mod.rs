//! Works out every count, link, index and byte total from the messages themselves, and compares
//! that with the disk. It replays a log, and does so after each entry.
//!
//! - `queue`: all that is stored under one queue's id.
//! - here: what spans queues, which is wake-ups, bodies, kept answers and the projects' totals.

mod queue;

use std::collections::{BTreeMap, BTreeSet};

use prost::Message;
use quorate_state_machine::proto::{
    Globals, KeptAnswer, MessageRecord, MoveStatus, MoveTasks, ProjectRecord, QueueName,
    QueueRecord, SharedBody,
};

use super::run::Entry;
use crate::replica::{Replica, stamp};
use queue::Contents;

/// What each record counts besides its contents.
const RECORD_BYTES: u64 = 100;

/// Gives the rare things that it came across.
pub fn check(log: &[Entry]) -> BTreeSet<&'static str> {
    let mut replica = Replica::default();
    let mut met = BTreeSet::new();
    for (index, entry) in log.iter().enumerate() {
        let proposal = entry.proposal.clone();
        let machine = &mut replica.machine;
        let applied = machine.apply(stamp(entry.stamp_ms), proposal, false, &mut ());
        applied.unwrap();

        let _context = EntryOnPanic(index, entry);
        check_state(&mut replica, &mut met);
    }
    met
}

/// Says which entry left the state wrong.
struct EntryOnPanic<'a>(usize, &'a Entry);

impl Drop for EntryOnPanic<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!(
                "entry {}: {:.5000}",
                self.0,
                format!("{:?}", self.1.proposal)
            );
        }
    }
}

pub fn ends_ms(record: &MessageRecord) -> u64 {
    record.created_ms + u64::from(record.ttl_s) * 1000
}

/// A queue's key is a tag, the length of its project's name in four bytes, and the two names.
pub fn name_in(key: &[u8]) -> QueueName {
    let (project, name) = key[5..].split_at(key[4].into());
    QueueName {
        project: String::from_utf8_lossy(project).into(),
        name: String::from_utf8_lossy(name).into(),
    }
}

/// The numbers after a key's tag.
pub fn numbers_in<const N: usize>(key: &[u8]) -> [u64; N] {
    let (numbers, _) = key[1..].as_chunks();
    std::array::from_fn(|index| u64::from_be_bytes(numbers[index]))
}

fn table<const N: usize, V: Message + Default>(
    replica: &mut Replica,
    name: &str,
) -> BTreeMap<[u64; N], V> {
    let records = replica.records(name).into_iter();
    let decoded = records.map(|(key, value)| (numbers_in(&key), V::decode(value).unwrap()));
    decoded.collect()
}

fn keys<const N: usize>(replica: &mut Replica, name: &str) -> BTreeSet<[u64; N]> {
    let records = replica.records(name);
    records.iter().map(|(key, _)| numbers_in(key)).collect()
}

fn check_state(replica: &mut Replica, met: &mut BTreeSet<&'static str>) {
    let globals: Globals = table(replica, "globals")[&[]];
    let mut contents = Contents::read(replica);
    let mut projects = BTreeMap::<String, ProjectRecord>::new();
    let answers = table::<2, KeptAnswer>(replica, "answers");
    check_answers(replica, &globals, &answers, &mut projects);
    check_bodies(replica, &contents, &answers, &mut projects);

    let mut wakeups = BTreeMap::new();
    let mut settings_bytes = check_settings(replica);
    for (key, value) in replica.records("queues") {
        let name = name_in(&key);
        let queue = QueueRecord::decode(value).unwrap();
        let contents_bytes = contents.take_and_check(&queue, met);
        check_wakeup(&globals, &queue);
        wakeups.extend(
            queue
                .wakeup_ms
                .map(|at_ms| ([at_ms, queue.id], name.clone())),
        );

        let project = projects.entry(name.project.clone()).or_default();
        project.queue_count += 1;
        project.body_bytes += queue.body_bytes;
        // A queue of version 1 is counted only once a command or a sweep has reached it.
        if queue.counted_bytes > 0 || globals.version >= 2 && !globals.is_recounting {
            let name_bytes = (name.project.len() + name.name.len()) as u64;
            let own_bytes = RECORD_BYTES + name_bytes + settings_bytes.remove(&key).unwrap();
            project.stored_bytes += own_bytes + contents_bytes;
        }
    }
    assert_eq!(table(replica, "wakeups"), wakeups);

    for queue in table::<1, QueueRecord>(replica, "graves").values() {
        contents.take_and_check(queue, &mut BTreeSet::new());
        if queue.counted_bytes > 0 {
            projects
                .entry(queue.owner.clone())
                .or_default()
                .deleted_bytes += queue.counted_bytes;
        }
    }
    contents.assert_none_left();

    let records = replica.records("projects").into_iter();
    let stored =
        records.map(|(key, value)| (name_in(&key).project, ProjectRecord::decode(value).unwrap()));
    assert_eq!(BTreeMap::from_iter(stored), projects);
}

/// Gives the size of each queue's metadata, documents and move tasks, by its key.
fn check_settings(replica: &mut Replica) -> BTreeMap<Vec<u8>, u64> {
    let by_name = |replica: &mut Replica, name| {
        let records = replica.records(name).into_iter();
        BTreeMap::from_iter(records.map(|(key, value)| (key[1..].to_vec(), value)))
    };
    let mut tables = ["metadata", "documents", "move tasks"].map(|name| by_name(replica, name));

    let mut sizes = BTreeMap::new();
    for (key, value) in replica.records("queues") {
        let setup = QueueRecord::decode(value)
            .unwrap()
            .setup
            .unwrap_or_default();
        let values = tables
            .each_mut()
            .map(|table| table.remove(&key[1..]).unwrap_or_default());
        sizes.insert(key, values.iter().map(|value| value.len() as u64).sum());

        let [_, _, tasks] = values;
        let tasks = MoveTasks::decode(tasks).unwrap().tasks;
        let running = tasks
            .iter()
            .rposition(|task| task.status() == MoveStatus::Running);
        assert_eq!(running, setup.move_due_ms.map(|_| 0), "{tasks:?}");
    }
    assert!(tables.iter().all(BTreeMap::is_empty), "{tables:?}");
    sizes
}

/// The sweeps will come by the time that the queue has work, or at once.
fn check_wakeup(globals: &Globals, queue: &QueueRecord) {
    let work_ms = [
        queue.message_ends_from_ms,
        queue.claim_ends_from_ms,
        queue.delay_ends_from_ms,
        queue.setup.and_then(|setup| setup.move_due_ms),
        (queue.retention_pending_from != 0).then_some(0),
    ];
    let first_ms = work_ms.into_iter().flatten().min();
    let now_ms = globals.time.unwrap().now_ms;

    assert_eq!(queue.wakeup_ms.is_some(), first_ms.is_some(), "{queue:?}");
    if let Some((wakeup_ms, first_ms)) = queue.wakeup_ms.zip(first_ms) {
        assert!(wakeup_ms <= first_ms.max(now_ms), "{queue:?}");
        assert!(globals.wakeups_from_ms.unwrap() <= wakeup_ms);
    }
}

fn check_answers(
    replica: &mut Replica,
    globals: &Globals,
    answers: &BTreeMap<[u64; 2], KeptAnswer>,
    projects: &mut BTreeMap<String, ProjectRecord>,
) {
    let mut ends = BTreeSet::new();
    for (&[high, low], answer) in answers {
        ends.insert([answer.ends_ms, high, low]);
        assert!(globals.answers_from_ms.unwrap() <= answer.ends_ms);

        if !answer.project.is_empty() {
            let bytes = RECORD_BYTES + answer.encoded_len() as u64;
            let project = projects.entry(answer.project.clone()).or_default();
            project.stored_bytes += bytes;
            project.answer_bytes += bytes;
        }
    }
    assert_eq!(keys(replica, "answer ends"), ends);
}

/// The runs have no subscribers, so only messages and kept answers hold bodies.
fn check_bodies(
    replica: &mut Replica,
    contents: &Contents,
    answers: &BTreeMap<[u64; 2], KeptAnswer>,
    projects: &mut BTreeMap<String, ProjectRecord>,
) {
    let mut holders = BTreeMap::<[u64; 1], u64>::new();
    let mut bodies = BTreeSet::new();
    let mut errors = BTreeSet::new();
    for message in contents.messages.values() {
        bodies.insert([message.id]);
        errors.extend((message.error_bytes > 0).then_some([message.id]));
        if message.shared_body != 0 {
            *holders.entry([message.shared_body]).or_default() += 1;
        }
    }

    let sharing = answers.values().filter(|answer| !answer.project.is_empty());
    for message in sharing.flat_map(|answer| &answer.messages) {
        bodies.insert([message.id]);
        *holders.entry([message.id]).or_default() += 1;
    }
    assert_eq!(keys(replica, "bodies"), bodies);
    assert_eq!(keys(replica, "errors"), errors);

    for (id, shared) in table::<1, SharedBody>(replica, "shared bodies") {
        assert_eq!(holders.remove(&id), Some(shared.holders));
        let bytes = RECORD_BYTES + shared.project.len() as u64 + u64::from(shared.body_bytes);
        projects.entry(shared.project).or_default().stored_bytes += bytes;
    }
    assert!(holders.is_empty(), "{holders:?}");
}
