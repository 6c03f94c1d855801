//! The Raft log keeps what it synced, or says that it has not.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use quorate_storage::{LogKey, LogStore, StorageError};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::fixture::{Member, assert_damaged, edit};

const LOG: &str = "group-0/raft-log";
const WATERMARK: &str = "group-0/raft-log/watermark";
const ENTRY_BYTES: usize = 1000;
/// More than fit in one of the smallest segments.
const MANY: u64 = 20;

/// With the smallest segments.
fn open(member: &Member) -> Result<LogStore, StorageError> {
    member
        .open()?
        .open_log()
        .inspect(|log| log.expect_purges_every(0))
}

/// Syncs each entry by itself.
fn append(log: &LogStore, range: Range<u64>) {
    for index in range {
        let mut batch = log.batch(ENTRY_BYTES);
        batch.append(index, &[index as u8; ENTRY_BYTES]);
        batch.commit().unwrap();
    }
}

fn indexes(log: &LogStore, range: Range<u64>, bytes_max: usize) -> Vec<u64> {
    let entries = log.entries(range, bytes_max).unwrap();
    assert!(
        entries
            .iter()
            .all(|(index, entry)| entry[..] == [*index as u8; ENTRY_BYTES])
    );
    entries.into_iter().map(|(index, _)| index).collect()
}

fn stored_from(member: &Member, index: u64) -> Vec<u64> {
    indexes(&open(member).unwrap(), index..u64::MAX, usize::MAX)
}

/// Oldest first.
fn files(member: &Member, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(member.path(LOG))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> = paths
        .filter(|path| path.extension().is_some_and(|found| found == extension))
        .collect();
    paths.sort();
    paths
}

fn member_with(range: Range<u64>) -> Member {
    let member = Member::new();
    append(&open(&member).unwrap(), range);
    member
}

/// A stopped node whose entries 1 to 3 are in one segment.
struct ThreeEntries {
    member: Member,
    file: PathBuf,
    /// The bytes that differ from the file as it was before entry 3.
    last_frame: Range<usize>,
    watermark_after_two: Vec<u8>,
}

impl ThreeEntries {
    fn new() -> Self {
        let member = member_with(1..3);
        let file = files(&member, "log").remove(0);
        let before = fs::read(&file).unwrap();
        let watermark_after_two = fs::read(member.path(WATERMARK)).unwrap();

        append(&open(&member).unwrap(), 3..4);
        let after = fs::read(&file).unwrap();
        assert_eq!(
            before.len(),
            after.len(),
            "a small write must not have to grow the file"
        );

        let changed: Vec<_> = (0..after.len())
            .filter(|&at| before[at] != after[at])
            .collect();
        Self {
            member,
            file,
            last_frame: changed[0]..changed[changed.len() - 1] + 1,
            watermark_after_two,
        }
    }
}

#[test]
fn entries_records_and_removals_survive_a_restart() {
    let member = Member::new();
    let log = open(&member).unwrap();
    append(&log, 254..260);
    let mut batch = log.batch(0);
    batch.remove(258..u64::MAX);
    batch.set(LogKey::Vote, b"term 2");
    batch.commit().unwrap();
    drop(log);

    let log = open(&member).unwrap();
    assert_eq!(indexes(&log, 0..u64::MAX, usize::MAX), [254, 255, 256, 257]);
    assert_eq!(indexes(&log, 255..257, usize::MAX), [255, 256]);
    assert_eq!(
        indexes(&log, 0..u64::MAX, 1),
        [254],
        "a small budget must still make progress"
    );
    assert_eq!(log.last_entry(0).unwrap().unwrap(), [1; ENTRY_BYTES][..]);
    assert_eq!(log.last_entry(258).unwrap(), None);
    assert_eq!(log.record(LogKey::Vote).unwrap().unwrap(), "term 2");
    assert_eq!(log.record(LogKey::Committed).unwrap(), None);
}

#[test]
fn random_changes_purges_and_restarts_match_a_map() {
    for seed in 0..4 {
        let member = Member::new();
        let mut rng = StdRng::seed_from_u64(seed);
        let mut log = open(&member).unwrap();
        let mut model = BTreeMap::new();
        let mut vote = None;
        let mut first = 1;
        let mut next = 1;

        for step in 0..250_u8 {
            let mut batch = log.batch(0);
            match rng.random_range(0..20) {
                0 => log = open(&member).unwrap(),
                kind @ 1..=3 => {
                    first = rng.random_range(first..=next);
                    if kind == 1 {
                        log.compact_below(first).unwrap();
                    } else {
                        log.drop_files_below(first).unwrap();
                    }
                }
                kind => {
                    if kind == 4 {
                        next = rng.random_range(first..=next);
                        batch.remove(next..u64::MAX);
                        model.split_off(&next);
                    } else if kind == 5 {
                        batch.set(LogKey::Vote, vote.insert([step]));
                    }
                    for _ in 0..rng.random_range(0..3) {
                        let bytes = [0, 10, 3000, 5000, 40_000][rng.random_range(0..5)];
                        let entry = vec![step; bytes];
                        batch.append(next, &entry);
                        model.insert(next, entry);
                        next += 1;
                    }
                    batch.commit().unwrap();
                }
            }

            let stored = log.entries(first..u64::MAX, usize::MAX).unwrap();
            let expected = model
                .range(first..)
                .map(|(index, entry)| (index, &entry[..]));
            assert!(
                stored
                    .iter()
                    .map(|(index, entry)| (index, &entry[..]))
                    .eq(expected),
                "seed {seed}, step {step}"
            );
            assert_eq!(
                log.record(LogKey::Vote).unwrap().map(|vote| [vote[0]]),
                vote,
                "seed {seed}, step {step}"
            );
        }
    }
}

#[test]
fn purged_files_are_overwritten_and_what_they_held_stays_gone() {
    let member = Member::new();
    let log = open(&member).unwrap();
    append(&log, 1..3 * MANY);
    log.drop_files_below(2 * MANY).unwrap();

    let inodes = |extension| {
        files(&member, extension)
            .into_iter()
            .map(|path| path.metadata().unwrap().ino())
    };
    let spares: Vec<_> = inodes("spare").collect();
    append(&log, 3 * MANY..4 * MANY);
    assert!(spares.contains(&inodes("log").next_back().unwrap()));
    drop(log);
    assert!(
        stored_from(&member, 2 * MANY)
            .into_iter()
            .eq(2 * MANY..4 * MANY)
    );
    assert!(stored_from(&member, 0)[0] > MANY);
}

#[test]
fn compaction_gives_the_space_back_and_spares_later_entries() {
    let member = Member::new();
    let log = open(&member).unwrap();
    append(&log, 1..5 * MANY);
    log.drop_files_below(2 * MANY).unwrap();
    log.compact_below(5 * MANY - 2).unwrap();
    assert_eq!(
        indexes(&log, 0..u64::MAX, usize::MAX),
        [5 * MANY - 2, 5 * MANY - 1]
    );

    log.compact_below(5 * MANY).unwrap();
    assert!(log.stats().unwrap().file_bytes < 17 << 10);
    append(&log, 5 * MANY..5 * MANY + 1);
    drop(log);
    assert_eq!(stored_from(&member, 0), [5 * MANY]);
}

#[test]
fn a_purged_file_that_a_crash_left_behind_brings_nothing_back() {
    let member = member_with(1..3 * MANY);
    let oldest = files(&member, "log").remove(0);
    let bytes = fs::read(&oldest).unwrap();
    open(&member).unwrap().compact_below(3 * MANY).unwrap();
    fs::write(&oldest, bytes).unwrap();
    assert_eq!(stored_from(&member, 0), []);
    assert!(!oldest.exists());
}

#[test]
fn a_crash_between_making_a_segment_and_writing_to_it_loses_nothing() {
    let member = member_with(1..3);
    // Frame 1 is the empty one that a new log starts with. The file is a reused one.
    let reused = files(&member, "log").remove(0);
    let name = "0000000000000004-0000000000000007.log";
    fs::copy(reused, member.path(LOG).join(name)).unwrap();
    append(&open(&member).unwrap(), 3..4);
    assert_eq!(stored_from(&member, 0), [1, 2, 3]);
}

#[test]
fn a_log_cut_short_is_caught_by_the_watermark() {
    // Inside the last frame, exactly between two frames, and down to nothing.
    let cuts: [fn(&Range<usize>) -> usize; 3] = [|last| last.end - 1, |last| last.start, |_| 0];
    for cut in cuts {
        let node = ThreeEntries::new();
        edit(&node.file, |bytes| bytes.truncate(cut(&node.last_frame)));
        assert_damaged(open(&node.member), "lost writes");
        // The first attempt must not have covered the loss up.
        assert_damaged(open(&node.member), "lost writes");
    }
}

#[test]
fn a_write_torn_before_it_was_acknowledged_is_dropped_whichever_part_is_missing() {
    for missing in [0..512, 300..812, 512..2048] {
        let node = ThreeEntries::new();
        edit(&node.file, |bytes| {
            bytes[node.last_frame.start..][missing].fill(0)
        });
        fs::write(node.member.path(WATERMARK), &node.watermark_after_two).unwrap();
        assert_eq!(stored_from(&node.member, 0), [1, 2]);
        append(&open(&node.member).unwrap(), 7..8);
        assert_eq!(stored_from(&node.member, 0), [1, 2, 7]);
    }
}

#[test]
fn a_watermark_that_a_power_cut_left_old_or_torn_proves_nothing() {
    let node = ThreeEntries::new();
    for watermark in [
        &node.watermark_after_two[..],
        &[],
        &[0xff; 8],
        &[0xff; 16],
        &[0; 16],
    ] {
        fs::write(node.member.path(WATERMARK), watermark).unwrap();
        assert_eq!(stored_from(&node.member, 0), [1, 2, 3]);
    }
    // Once it has been read back, the last frame counts as synced.
    edit(&node.file, |bytes| bytes.truncate(node.last_frame.start));
    assert_damaged(open(&node.member), "lost writes");
}

#[test]
fn any_changed_byte_before_the_last_frame_is_damage_even_without_the_watermark() {
    let node = ThreeEntries::new();
    let directory = node.member.open().unwrap();
    let bytes = fs::read(&node.file).unwrap();
    fs::remove_file(node.member.path(WATERMARK)).unwrap();

    // The first two frames' headers and tables, and a little of an entry.
    for at in (0..60).chain(ENTRY_BYTES + 30..ENTRY_BYTES + 90) {
        let mut changed = bytes[..node.last_frame.end].to_vec();
        changed[at] ^= 1;
        fs::write(&node.file, changed).unwrap();
        assert_damaged(directory.open_log(), "checksum");
    }
}

#[test]
fn an_entry_that_changes_while_the_node_runs_is_never_handed_out() {
    let node = ThreeEntries::new();
    let log = open(&node.member).unwrap();
    edit(&node.file, |bytes| bytes[ENTRY_BYTES / 2] ^= 1);
    assert_damaged(log.entries(0..u64::MAX, usize::MAX), "entry 1");
    edit(&node.file, |bytes| bytes.truncate(ENTRY_BYTES));
    assert_damaged(log.entries(2..u64::MAX, usize::MAX), "cut short");
    fs::remove_file(&node.file).unwrap();
    assert_damaged(log.entries(2..u64::MAX, usize::MAX), "missing");
}

#[test]
fn any_segment_that_is_missing_or_cut_short_is_damage() {
    let member = member_with(1..3 * MANY);
    let segments = files(&member, "log");
    assert!(segments.len() > 2);

    for segment in segments {
        let bytes = fs::read(&segment).unwrap();
        edit(&segment, |bytes| bytes.truncate(ENTRY_BYTES / 2));
        assert_damaged(open(&member), "log");
        fs::remove_file(&segment).unwrap();
        assert_damaged(open(&member), "log");
        fs::write(&segment, &bytes).unwrap();
    }
    assert!(stored_from(&member, 0).into_iter().eq(1..3 * MANY));
}

#[test]
fn a_member_never_starts_with_a_new_log() {
    let member = Member::new();
    files(&member, "log")
        .iter()
        .for_each(|segment| fs::remove_file(segment).unwrap());
    fs::remove_file(member.path(WATERMARK)).unwrap();
    assert_damaged(open(&member), LOG);
    fs::remove_dir_all(member.path(LOG)).unwrap();
    for _ in 0..2 {
        assert_damaged(open(&member), LOG);
    }
}

#[test]
fn after_a_failed_write_every_other_fails_and_names_the_cause() {
    let member = Member::new();
    let log = open(&member).unwrap();
    append(&log, 1..2);

    let moved = member.path("moved");
    fs::rename(member.path(LOG), &moved).unwrap();
    let cause = log.compact_below(2).unwrap_err().to_string();
    fs::rename(moved, member.path(LOG)).unwrap();

    let later = log.batch(0).commit().unwrap_err().to_string();
    assert!(
        cause.contains("No such file") && later.contains(&cause),
        "{cause}, then {later}"
    );
}

#[test]
fn a_purged_file_that_cannot_be_removed_is_counted_and_the_log_goes_on() {
    let member = member_with(0..2 * MANY);
    let log = open(&member).unwrap();
    assert_eq!(log.stats().unwrap().background_errors, 0);

    let oldest = files(&member, "log").remove(0);
    fs::remove_file(&oldest).unwrap();
    fs::create_dir(&oldest).unwrap();
    log.compact_below(2 * MANY).unwrap();
    assert_eq!(log.stats().unwrap().background_errors, 1);

    append(&log, 2 * MANY..2 * MANY + 1);
    assert_eq!(indexes(&log, 2 * MANY..u64::MAX, usize::MAX), [2 * MANY]);
}
