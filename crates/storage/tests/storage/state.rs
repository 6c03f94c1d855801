//! The queue state and its checkpoints.

use std::fs;

use quorate_state_machine::proto::Pop;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::{BODY_TAG, Disk, Fault, Machine};
use quorate_storage::StateStore;

use crate::fixture::{Member, apply, assert_damaged, bodies, edit, largest_file, noise, post};

const STATE: &str = "group-0/state-1";

fn member_with_message(body: Vec<u8>) -> Member {
    let member = Member::new();
    let directory = member.open().unwrap();
    let state = directory.open_state().unwrap();
    post(&state, 1, body);
    state.flush().unwrap();
    member
}

#[test]
fn flushed_messages_come_back_with_their_place_in_the_log() {
    let member = member_with_message("kept".into());
    let state = member.open().unwrap().open_state().unwrap();
    assert_eq!(bodies(&state), ["kept"]);
    assert_eq!(state.applied().unwrap().unwrap(), "1");
}

#[test]
fn a_member_never_starts_with_a_new_state() {
    let member = Member::new();
    fs::remove_file(member.path(STATE).join("CURRENT")).unwrap();
    assert_damaged(member.open().unwrap().open_state(), "CURRENT");
    fs::remove_dir_all(member.path(STATE)).unwrap();
    assert_damaged(
        member.open().unwrap().open_state(),
        "the queue state is missing",
    );
}

#[test]
fn a_missing_table_file_is_damage() {
    let member = member_with_message("lost".into());
    fs::remove_file(largest_file(&member.path(STATE), "sst")).unwrap();
    assert_damaged(member.open().unwrap().open_state(), ".sst");
}

#[test]
fn a_changed_body_is_a_fault_and_is_not_passed_on() {
    let member = member_with_message(noise(20_000));
    edit(&largest_file(&member.path(STATE), "sst"), |bytes| {
        bytes[10_000] ^= 1
    });
    let directory = member.open().unwrap();
    let state = directory.open_state().unwrap();

    let scan = state.scan(&[BODY_TAG], &[BODY_TAG, 0xff], &mut |_, _| Ok(true));
    assert!(matches!(scan, Err(Fault::Damaged(_))), "{scan:?}");
    assert_damaged(
        state.checkpoint(directory.scratch()).unwrap().verify(),
        "checksum",
    );
}

#[test]
fn a_checkpoint_is_frozen_and_once_installed_replaces_the_state() {
    let member = Member::new();
    let directory = member.open().unwrap();
    let state = directory.open_state().unwrap();
    post(&state, 1, "before");
    let checkpoint = state.checkpoint(directory.scratch()).unwrap();
    post(&state, 2, "after");

    let later = state.checkpoint(directory.scratch()).unwrap();
    assert_eq!(checkpoint.applied().unwrap().unwrap(), "1");
    assert_ne!(checkpoint.hash().unwrap(), later.hash().unwrap());
    drop(later);

    // The old state is not discarded, as after a crash right behind the rename.
    directory.install_state(checkpoint.into_files()).unwrap();
    drop((state, directory));
    assert_eq!(
        bodies(&member.open().unwrap().open_state().unwrap()),
        ["before"]
    );
    assert!(!member.path(STATE).exists());
}

#[test]
fn a_body_whose_deletion_was_put_off_is_no_part_of_the_state_and_goes_even_after_a_restart() {
    let stored_bodies = |state: &StateStore| {
        let mut count = 0;
        let mut visit = |_: &[u8], _: &[u8]| {
            count += 1;
            Ok(true)
        };
        state
            .scan(&[BODY_TAG], &[BODY_TAG, 0xff], &mut visit)
            .unwrap();
        count
    };

    let hashes = [false, true].map(|is_spill| {
        let member = member_with_message("popped".into());
        let directory = member.open().unwrap();
        let state = directory.open_state().unwrap();
        post(&state, 2, "kept");

        let pop = Pop {
            limit: 1,
            ..Default::default()
        };
        let mut machine = apply(&state, 3, Action::Pop(pop));
        if is_spill {
            state.spill(&mut machine, b"3").unwrap();
        } else {
            state.write_back(&mut machine, b"3").unwrap();
        }
        assert_eq!(stored_bodies(&state), if is_spill { 2 } else { 1 });

        let checkpoint = state.checkpoint(directory.scratch()).unwrap();
        let hash = checkpoint.hash().unwrap();
        drop((checkpoint, machine, state, directory));

        let state = member.open().unwrap().open_state().unwrap();
        state
            .write_back(&mut Machine::open(state.clone()).unwrap(), b"3")
            .unwrap();
        assert_eq!(
            (stored_bodies(&state), bodies(&state)),
            (1, vec!["kept".into()])
        );
        hash
    });
    assert_eq!(hashes[0], hashes[1]);
}

/// What decides whether an older RocksDB can read a state's tables.
fn table_format(state: &std::path::Path) -> (u8, Vec<u8>, Vec<String>) {
    const FOOTER_BYTES: usize = 53;
    const VERSION_AND_MAGIC_BYTES: usize = 12;
    const OPTIONS: [&str; 10] = [
        "format_version",
        "checksum",
        "compression",
        "bottommost_compression",
        "compression_manager",
        "index_type",
        "data_block_index_type",
        "separate_key_value_in_data_block",
        "filter_policy",
        "enable_blob_files",
    ];

    let table = fs::read(largest_file(state, "sst")).unwrap();
    let checksum_type = table[table.len() - FOOTER_BYTES];
    let version_and_magic = table[table.len() - VERSION_AND_MAGIC_BYTES..].to_vec();

    let paths = fs::read_dir(state)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let newest = paths
        .filter(|path| path.to_string_lossy().contains("OPTIONS-"))
        .max()
        .unwrap();
    let text = fs::read_to_string(newest).unwrap();

    let is_relevant = |line: &&str| {
        line.trim()
            .split_once('=')
            .is_some_and(|(name, _)| OPTIONS.contains(&name))
    };
    let mut options: Vec<_> = text.lines().filter(is_relevant).map(String::from).collect();
    options.sort();
    assert_eq!(
        options.len(),
        2 * OPTIONS.len(),
        "once for each column family: {options:?}"
    );

    (checksum_type, version_and_magic, options)
}

#[test]
fn tables_are_written_as_the_first_release_wrote_them() {
    let released = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../tests/blackbox/formats/2/group-0/state-1"
    );
    let member = member_with_message(noise(1000));
    assert_eq!(
        table_format(&member.path(STATE)),
        table_format(released.as_ref())
    );
}
