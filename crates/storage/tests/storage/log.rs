//! The Raft log keeps what it synced, or says that it has not.

use std::fs;
use std::ops::Range;
use std::path::PathBuf;

use quorate_storage::{LogKey, LogStore, StorageError};

use crate::fixture::{Member, assert_damaged, edit, largest_file, length};

const LOG: &str = "group-0/log";
const WATERMARK: &str = "group-0/log-watermark";
const ENTRY_BYTES: usize = 100;

fn open(member: &Member) -> Result<LogStore, StorageError> {
    member.open()?.open_log()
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
    assert!(entries.iter().all(|(index, entry)| entry[..] == [*index as u8; ENTRY_BYTES]));
    entries.into_iter().map(|(index, _)| index).collect()
}

/// A stopped node whose entries 1 to 3 are in the write-ahead file alone.
struct ThreeEntries {
    member: Member,
    file: PathBuf,
    length_after_two: usize,
    watermark_after_two: Vec<u8>,
}

impl ThreeEntries {
    fn new() -> Self {
        let member = Member::new();
        let log = open(&member).unwrap();
        append(&log, 1..3);
        let file = largest_file(&member.path(LOG), "log");
        let (length_after_two, watermark_after_two) = (length(&file), fs::read(member.path(WATERMARK)).unwrap());
        append(&log, 3..4);
        Self { member, file, length_after_two, watermark_after_two }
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
    assert_eq!(indexes(&log, 0..u64::MAX, 1), [254], "a small budget must still make progress");
    assert_eq!(log.last_entry(0).unwrap().unwrap(), [1; ENTRY_BYTES][..]);
    assert_eq!(log.last_entry(258).unwrap(), None);
    assert_eq!(log.record(LogKey::Vote).unwrap().unwrap(), "term 2");
    assert_eq!(log.record(LogKey::Committed).unwrap(), None);
}

#[test]
fn compaction_spares_later_entries_and_does_not_trip_the_watermark() {
    let member = Member::new();
    let log = open(&member).unwrap();
    append(&log, 1..6);
    log.compact_below(4).unwrap();
    append(&log, 6..7);
    drop(log);
    assert_eq!(indexes(&open(&member).unwrap(), 0..u64::MAX, usize::MAX), [4, 5, 6]);
}

#[test]
fn a_write_ahead_log_cut_short_is_caught_by_the_watermark() {
    // Inside the last record, exactly between two records, and down to nothing.
    let cuts: [fn(&ThreeEntries) -> usize; 3] = [|node| length(&node.file) - 1, |node| node.length_after_two, |_| 0];
    for cut in cuts {
        let node = ThreeEntries::new();
        edit(&node.file, |bytes| bytes.truncate(cut(&node)));
        assert_damaged(open(&node.member), "lost writes");
        // The first attempt must not have covered the loss up.
        assert_damaged(open(&node.member), "lost writes");
    }
}

#[test]
fn a_write_torn_before_it_was_acknowledged_is_dropped() {
    let node = ThreeEntries::new();
    edit(&node.file, |bytes| bytes.truncate(node.length_after_two + ENTRY_BYTES / 2));
    fs::write(node.member.path(WATERMARK), &node.watermark_after_two).unwrap();
    assert_eq!(indexes(&open(&node.member).unwrap(), 0..u64::MAX, usize::MAX), [1, 2]);
}

#[test]
fn a_watermark_that_a_power_cut_left_old_or_torn_proves_nothing() {
    let node = ThreeEntries::new();
    for watermark in [&node.watermark_after_two[..], &[], &[0xff; 8], &[0xff; 16], &[0; 16]] {
        fs::write(node.member.path(WATERMARK), watermark).unwrap();
        assert_eq!(indexes(&open(&node.member).unwrap(), 0..u64::MAX, usize::MAX), [1, 2, 3]);
    }
}

#[test]
fn a_changed_record_is_damage_even_without_the_watermark() {
    let node = ThreeEntries::new();
    edit(&node.file, |bytes| bytes[ENTRY_BYTES / 2] ^= 1);
    fs::remove_file(node.member.path(WATERMARK)).unwrap();
    assert_damaged(open(&node.member), "checksum");
}

#[test]
fn a_missing_write_ahead_file_is_damage() {
    let node = ThreeEntries::new();
    fs::remove_file(&node.file).unwrap();
    assert!(open(&node.member).is_err_and(|error| error.is_damage()));
}

#[test]
fn a_member_never_starts_with_a_new_log() {
    let member = Member::new();
    fs::remove_dir_all(member.path(LOG)).unwrap();
    fs::remove_file(member.path(WATERMARK)).unwrap();
    for _ in 0..2 {
        assert_damaged(open(&member), LOG);
    }
}
