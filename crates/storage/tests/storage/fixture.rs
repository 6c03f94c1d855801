//! Directories with something in them, and ways to damage them.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Command, NewMessage, Post, Proposal, QueueName, Stamp};
use quorate_state_machine::{Listing, Machine, Marker};
use quorate_storage::{DataDir, StateStore, StorageError};
use tempfile::TempDir;

pub const NODE_ID: u64 = 1;

/// The directory of a stopped node that belongs to a cluster.
pub struct Member(TempDir);

impl Member {
    pub fn new() -> Self {
        let member = Self(TempDir::new().unwrap());
        let directory = member.open().unwrap();
        directory.open_log().unwrap();
        directory.open_state().unwrap();
        directory
            .update_identity(|identity| identity.cluster_id = Some(7))
            .unwrap();
        member
    }

    pub fn open(&self) -> Result<DataDir, StorageError> {
        DataDir::open(self.root(), NODE_ID)
    }

    pub fn root(&self) -> &Path {
        self.0.path()
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.root().join(relative)
    }
}

pub fn queue() -> QueueName {
    QueueName {
        project: "default".into(),
        name: "jobs".into(),
        ..Default::default()
    }
}

/// Posts one message and writes it back, with `sequence` in text as the applied record.
pub fn post(state: &Arc<StateStore>, sequence: u64, body: impl Into<Bytes>) {
    let messages = vec![NewMessage {
        body: body.into(),
        ..Default::default()
    }];
    let post = Post {
        messages,
        create_queue: true,
        default_ttl_s: 60,
        ..Default::default()
    };

    let mut machine = apply(state, sequence, Action::Post(post));
    let applied = sequence.to_string();
    state.write_back(&mut machine, applied.as_bytes()).unwrap();
}

/// A machine that has applied one command to [`queue`], and has not written it back.
pub fn apply(state: &Arc<StateStore>, sequence: u64, action: Action) -> Machine {
    let command = Command {
        queue: Some(queue()),
        action: Some(action),
        ..Default::default()
    };
    let proposal = Proposal {
        sequence,
        commands: vec![command],
        ..Default::default()
    };

    let mut machine = Machine::open(state.clone()).unwrap();
    machine
        .apply(Stamp::default(), proposal, false, &mut ())
        .unwrap();
    machine
}

pub fn bodies(state: &Arc<StateStore>) -> Vec<Bytes> {
    let listing = Listing {
        after: Marker::Position(0),
        limit: 100,
        hidden_client: None,
        include_claimed: true,
        include_delayed: true,
    };

    let machine = Machine::open(state.clone()).unwrap();
    let page = machine
        .view(0)
        .in_queue(&queue(), |queue| queue.list(&listing))
        .unwrap()
        .unwrap();
    page.unwrap_or_default()
        .messages
        .into_iter()
        .map(|message| message.body)
        .collect()
}

/// Bytes that do not compress.
pub fn noise(length: usize) -> Vec<u8> {
    use rand::{RngExt, SeedableRng};
    rand::rngs::StdRng::seed_from_u64(1)
        .random_iter()
        .take(length)
        .collect()
}

pub fn largest_file(directory: &Path, extension: &str) -> PathBuf {
    let paths = fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let matching = paths.filter(|path| path.extension().is_some_and(|found| found == extension));
    matching
        .max_by_key(|path| length(path))
        .expect("no file has that extension")
}

pub fn length(path: &Path) -> usize {
    fs::metadata(path).unwrap().len() as usize
}

pub fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

#[track_caller]
pub fn refusal<T>(result: Result<T, StorageError>) -> StorageError {
    result.err().expect("it was accepted")
}

/// The message must mention `clue`.
#[track_caller]
pub fn assert_damaged<T>(result: Result<T, StorageError>, clue: &str) {
    let error = refusal(result);
    assert!(
        error.is_damage() && error.to_string().contains(clue),
        "{error:?}"
    );
}
