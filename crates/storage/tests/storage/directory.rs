//! The lock, the identity and the format.

use std::fs;

use quorate_storage::{DataDir, FORMAT, Identity, StorageError};
use tempfile::TempDir;

use crate::fixture::{Member, NODE_ID, assert_damaged, edit, refusal};

#[test]
fn a_directory_has_one_user_at_a_time() {
    let member = Member::new();
    let first = member.open().unwrap();
    let scratch = first.scratch();
    fs::create_dir(scratch.path()).unwrap();

    for second in [
        member.open(),
        DataDir::open_existing(member.root()),
        DataDir::open_empty(member.root(), NODE_ID),
    ] {
        assert!(matches!(refusal(second), StorageError::Locked(path) if path == member.root()));
    }
    assert!(
        scratch.path().exists(),
        "a refused opener cleared the owner's scratch files"
    );

    drop(first);
    member.open().unwrap();
    assert!(!scratch.path().exists(), "a start must clear scratch files");
}

#[test]
fn a_restart_keeps_the_identity_and_raises_the_boot_even_past_the_clock() {
    let member = Member::new();
    let directory = member.open().unwrap();
    directory
        .update_identity(|identity| identity.boot = 1 << 60)
        .unwrap();
    let before = directory.identity();
    drop(directory);
    assert_eq!(
        member.open().unwrap().identity(),
        Identity {
            boot: before.boot + 1,
            ..before
        }
    );
}

#[test]
fn a_wiped_directory_is_a_stranger() {
    let member = Member::new();
    let before = member.open().unwrap().identity();
    fs::remove_dir_all(member.root()).unwrap();
    let after = member.open().unwrap().identity();
    assert_ne!(after.directory_id, before.directory_id);
    assert_eq!(after.cluster_id, None);
}

#[test]
fn another_nodes_directory_is_refused_and_left_alone() {
    let member = Member::new();
    let identity = fs::read(member.path("identity")).unwrap();

    let error = refusal(DataDir::open(member.root(), 2));
    assert!(
        matches!(
            error,
            StorageError::OtherNode {
                found: NODE_ID,
                wanted: 2,
                ..
            }
        ),
        "{error:?}"
    );
    assert!(error.to_string().contains("--node-id"), "{error}");
    assert_eq!(fs::read(member.path("identity")).unwrap(), identity);
}

#[test]
fn a_newer_format_is_refused_by_name_before_anything_else_is_read() {
    let member = Member::new();
    let newer = FORMAT + 1;
    fs::write(member.path("format"), format!("{newer}\n")).unwrap();
    fs::write(member.path("identity"), "laid out in some later way").unwrap();

    for result in [member.open(), DataDir::open_existing(member.root())] {
        let error = refusal(result);
        assert!(
            matches!(error, StorageError::TooNew { found, .. } if found == newer),
            "{error:?}"
        );
        let text = error.to_string();
        assert!(
            text.contains(&format!("format {newer}")) && text.contains(&format!("up to {FORMAT}")),
            "{text}"
        );
        assert!(!error.is_damage());
    }
    assert_eq!(
        fs::read_to_string(member.path("format")).unwrap(),
        format!("{newer}\n")
    );
}

#[test]
fn format_1_is_refused_by_name_and_left_untouched() {
    let member = Member::new();
    fs::write(member.path("format"), "1\n").unwrap();
    fs::write(member.path("scratch/left-over"), "").unwrap();
    let identity = fs::read(member.path("identity")).unwrap();

    for result in [member.open(), DataDir::open_existing(member.root())] {
        let error = refusal(result);
        assert!(matches!(error, StorageError::TooOld { .. }), "{error:?}");
        assert!(error.to_string().contains("has data format 1"), "{error}");
        assert!(!error.is_damage());
    }

    assert_eq!(fs::read_to_string(member.path("format")).unwrap(), "1\n");
    assert_eq!(fs::read(member.path("identity")).unwrap(), identity);
    assert!(member.path("scratch/left-over").exists());
}

#[test]
fn an_unreadable_or_missing_format_is_damage() {
    let member = Member::new();
    for text in ["", "0\n", "one\n"] {
        fs::write(member.path("format"), text).unwrap();
        assert_damaged(member.open(), "`format`");
    }
    fs::remove_file(member.path("format")).unwrap();
    assert_damaged(member.open(), "`format`");
}

#[test]
fn an_identity_changed_or_cut_at_any_byte_is_damage() {
    let member = Member::new();
    let path = member.path("identity");
    let intact = fs::read(&path).unwrap();

    for offset in 0..intact.len() {
        fs::write(&path, &intact[..offset]).unwrap();
        assert_damaged(member.open(), "`identity`");
        fs::write(&path, &intact).unwrap();
        edit(&path, |bytes| bytes[offset] ^= 1);
        assert_damaged(member.open(), "`identity`");
    }
}

#[test]
fn data_without_an_identity_is_damage() {
    let member = Member::new();
    fs::remove_file(member.path("identity")).unwrap();
    assert_damaged(member.open(), "`identity` is missing");
}

#[test]
fn tools_refuse_the_wrong_kind_of_directory() {
    let member = Member::new();
    let empty = TempDir::new().unwrap();
    assert!(matches!(
        refusal(DataDir::open_empty(member.root(), NODE_ID)),
        StorageError::NotEmpty(_)
    ));
    assert!(matches!(
        refusal(DataDir::open_existing(empty.path())),
        StorageError::NotADataDir(_)
    ));
    assert_eq!(fs::read_dir(empty.path()).unwrap().count(), 0);
}
