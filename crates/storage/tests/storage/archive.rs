//! An archive arrives whole or is refused.

use std::fs;

use bytes::Bytes;
use prost::Message;
use quorate_storage::archive::{self, ArchiveHeader};
use quorate_storage::{Checkpoint, FORMAT, StorageError};

use crate::fixture::{Member, bodies, noise, post, refusal};

/// Enough for a file of several pieces.
const LARGE_BODY_BYTES: usize = 1_200_000;

/// The magic line and then each frame, with the hash of the state that they hold.
fn packed(body: Vec<u8>) -> (Vec<Bytes>, String) {
    let member = Member::new();
    let directory = member.open().unwrap();
    let state = directory.open_state().unwrap();
    post(&state, 1, body);
    let checkpoint = state.checkpoint(directory.scratch()).unwrap();
    (parts_of(&checkpoint), checkpoint.hash().unwrap())
}

fn parts_of(checkpoint: &Checkpoint) -> Vec<Bytes> {
    let mut parts = Vec::new();
    archive::pack(checkpoint, |part| {
        parts.push(part);
        true
    })
    .unwrap();
    parts
}

/// Of a few tiny files, so that a test can try every byte.
fn small_archive() -> Vec<u8> {
    let member = Member::new();
    let files = member.open().unwrap().scratch();
    fs::create_dir(files.path()).unwrap();
    for (name, text) in [("a", "first"), ("empty", ""), ("b", "second")] {
        fs::write(files.path().join(name), text).unwrap();
    }
    let bytes = parts_of(&Checkpoint::from_files(files)).concat();
    assert_eq!(check(&bytes).unwrap().file_count, 3);
    bytes
}

fn check(bytes: &[u8]) -> Result<ArchiveHeader, StorageError> {
    archive::unpack(bytes, None, |_, _| {})
}

#[track_caller]
fn assert_bad(bytes: &[u8], case: &str) {
    let result = check(bytes);
    assert!(
        matches!(result, Err(StorageError::BadArchive(_))),
        "{case}: {result:?}"
    );
}

/// An archive of these records with valid checksums.
fn framed(records: &[Vec<u8>]) -> Vec<u8> {
    let mut bytes = b"quorate archive\n".to_vec();
    let mut checksum = crc32fast::Hasher::new();
    for record in records {
        checksum.update(record);
        bytes.extend((record.len() as u32).to_be_bytes());
        bytes.extend(checksum.clone().finalize().to_be_bytes());
        bytes.extend(record);
    }
    bytes
}

#[test]
fn an_archive_carries_the_state_to_another_directory() {
    let body = noise(LARGE_BODY_BYTES);
    let (parts, hash) = packed(body.clone());
    let member = Member::new();
    let directory = member.open().unwrap();

    let files = directory.scratch();
    let mut progress = (0, 0);
    let header = archive::unpack(&parts.concat()[..], Some(files.path()), |read, of| {
        progress = (read, of)
    })
    .unwrap();

    assert_eq!(header.format, FORMAT);
    assert_eq!(progress, (header.file_bytes, header.file_bytes));
    assert!(
        parts.len() as u64 > 2 + header.file_count,
        "no file took more than one piece"
    );

    let checkpoint = Checkpoint::from_files(files);
    assert_eq!(checkpoint.hash().unwrap(), hash);
    let state = directory.install_state(checkpoint.into_files()).unwrap();
    assert!(bodies(&state) == [body]);
    assert_eq!(state.applied().unwrap().unwrap(), "1");
}

#[test]
fn any_flipped_bit_is_refused() {
    let intact = small_archive();
    for bit in 0..intact.len() * 8 {
        let mut bytes = intact.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        assert_bad(&bytes, &format!("bit {bit}"));
    }
}

#[test]
fn an_archive_cut_at_any_byte_is_refused() {
    let intact = small_archive();
    for length in 0..intact.len() {
        assert_bad(&intact[..length], &format!("cut to {length}"));
    }
}

#[test]
fn a_frame_that_is_changed_lost_repeated_or_out_of_place_is_refused() {
    let (intact, _) = packed(noise(LARGE_BODY_BYTES));
    for index in 1..intact.len() {
        let assert_bad_after = |what: &str, change: &dyn Fn(&mut Vec<Bytes>)| {
            let mut parts = intact.clone();
            change(&mut parts);
            assert_bad(&parts.concat(), &format!("frame {index} {what}"));
        };

        assert_bad_after("lost", &|parts| drop(parts.remove(index)));
        assert_bad_after("swapped with the one before", &|parts| {
            parts.swap(index - 1, index)
        });
        assert_bad_after("behind a repeat", &|parts| {
            parts.insert(index, intact[index - 1].clone())
        });
        assert_bad_after("changed", &|parts| {
            let mut frame = parts[index].to_vec();
            frame[intact[index].len() / 2] ^= 1;
            parts[index] = frame.into();
        });
    }
}

/// Also checks that nothing was written.
fn refusal_of_format(format: u32) -> StorageError {
    let header = ArchiveHeader {
        format,
        ..Default::default()
    };
    let bytes = framed(&[header.encode_to_vec()]);
    let member = Member::new();
    let into = member.path("unpacked");

    let error = refusal(archive::unpack(&bytes[..], Some(&into), |_, _| {}));
    let clue = format!("the archive has data format {format}");
    assert!(error.to_string().contains(&clue), "{error}");
    assert!(!into.exists());
    error
}

#[test]
fn a_newer_archive_is_refused_by_name_before_anything_is_written() {
    let error = refusal_of_format(FORMAT + 1);
    assert!(matches!(error, StorageError::TooNew { .. }), "{error:?}");
}

#[test]
fn an_archive_of_format_1_is_refused_by_name_before_anything_is_written() {
    let error = refusal_of_format(1);
    assert!(matches!(error, StorageError::TooOld { .. }), "{error:?}");
}

#[test]
fn only_plain_file_names_are_accepted() {
    let with_name = |name: &str| {
        let header = ArchiveHeader {
            format: FORMAT,
            file_count: 1,
            ..Default::default()
        };
        // The crate keeps `ArchivePiece` to itself: field 1 is the name, and field 3 ends the file.
        let piece = [&[0x0a, name.len() as u8], name.as_bytes(), &[0x18, 1]].concat();
        framed(&[header.encode_to_vec(), piece])
    };

    check(&with_name("CURRENT")).unwrap();
    for name in ["", ".", "..", "../identity", "/identity", "a/b"] {
        assert_bad(&with_name(name), name);
    }
}

#[test]
fn an_archive_that_does_not_fit_is_refused_before_anything_is_written() {
    let member = Member::new();
    let files = member.open().unwrap().scratch();
    let bytes = small_archive();
    let unpack = |free_bytes| {
        let fits = |size| size <= free_bytes;
        archive::unpack_if_fits(&bytes[..], Some(files.path()), fits, |_, _| {})
    };

    let error = refusal(unpack(10)).to_string();
    assert!(error.contains("it holds 11 bytes"), "{error}");
    assert!(!files.path().exists());
    unpack(11).unwrap();
}
