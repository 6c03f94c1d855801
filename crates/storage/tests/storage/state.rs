//! The queue state and its checkpoints.

use std::fs;

use quorate_state_machine::{BODY_TAG, Disk, Fault};

use crate::fixture::{Member, assert_damaged, bodies, edit, largest_file, noise, post};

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
    assert_damaged(member.open().unwrap().open_state(), "the queue state is missing");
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
    edit(&largest_file(&member.path(STATE), "sst"), |bytes| bytes[10_000] ^= 1);
    let directory = member.open().unwrap();
    let state = directory.open_state().unwrap();
    let scan = state.scan(&[BODY_TAG], &[BODY_TAG, 0xff], &mut |_, _| Ok(true));
    assert!(matches!(scan, Err(Fault::Damaged(_))), "{scan:?}");
    assert_damaged(state.checkpoint(directory.scratch()).unwrap().verify(), "checksum");
}

#[test]
fn a_checkpoint_is_frozen_and_once_installed_replaces_the_state() {
    let member = Member::new();
    let directory = member.open().unwrap();
    let state = directory.open_state().unwrap();
    post(&state, 1, "before");
    let checkpoint = state.checkpoint(directory.scratch()).unwrap();
    post(&state, 2, "after");
    assert_eq!(checkpoint.applied().unwrap().unwrap(), "1");
    assert_ne!(checkpoint.hash().unwrap(), state.checkpoint(directory.scratch()).unwrap().hash().unwrap());

    // The old state is not discarded, as after a crash right behind the rename.
    directory.install_state(checkpoint.into_files()).unwrap();
    drop((state, directory));
    assert_eq!(bodies(&member.open().unwrap().open_state().unwrap()), ["before"]);
    assert!(!member.path(STATE).exists());
}
