//! Backups of stopped nodes, and restoring from any backup. For a running node, see
//! [`Node::backup`](crate::Node::backup).

use std::io::Read;
use std::path::Path;

use bytes::Bytes;
use quorate_state_machine::{RestoreReport, RestoreWalk, Ttls};
use quorate_storage::{Checkpoint, DataDir, LogStore, StorageError, archive};

use crate::apply::Replica;
use crate::clock::wall_clock_ms;
use crate::proto::{Entry, NodeId, decode_record};

const REPLAY_BATCH_BYTES: usize = 4 << 20;

/// Hands `send` an archive of a stopped node, for as long as that returns true. Blocks.
///
/// It holds the node's whole log, even the end that the node did not know to be committed: the
/// leader may have acknowledged those writes.
pub fn from_stopped_node(
    data_dir: &Path,
    send: impl FnMut(Bytes) -> bool,
) -> Result<(), StorageError> {
    let directory = DataDir::open_existing(data_dir)?;
    // The entries go into a copy, so that the node can still rejoin its cluster.
    let copy = directory.copy_state()?;
    let mut replica = Replica::open(copy.open()?)?;
    if replica.applied.log_id.is_none() {
        return Err(StorageError::Damaged(
            "the node never received its cluster's state".into(),
        ));
    }

    directory.read_log(|log| replay(log, &mut replica))?;
    replica.write_back()?;

    let checkpoint = replica.store.checkpoint(directory.scratch())?;
    checkpoint.verify()?;
    archive::pack(&checkpoint, send)
}

/// Applies every entry that the replica lacks.
fn replay(log: &LogStore, replica: &mut Replica) -> Result<(), StorageError> {
    loop {
        let entries = log.entries(replica.applied.next_index()..u64::MAX, REPLAY_BATCH_BYTES)?;
        if entries.is_empty() {
            return Ok(());
        }

        for (index, bytes) in entries {
            let expected = replica.applied.next_index();
            if index != expected {
                return Err(StorageError::Damaged(format!(
                    "the log lacks entry {expected}"
                )));
            }
            let entry: Entry = decode_record(Some(bytes))?.unwrap_or_default();
            replica.apply(entry, None, &mut ())?;
        }
    }
}

/// Makes a data directory from which node `node_id` founds a new cluster. Blocks.
pub fn restore(
    input: impl Read,
    data_dir: &Path,
    node_id: NodeId,
    progress: impl FnMut(u64, u64),
) -> Result<(), StorageError> {
    restore_with_ttls(input, data_dir, node_id, Ttls::Keep, progress).map(drop)
}

/// The same, and can give back the time since the backup. Says what will expire if the node starts
/// now.
pub fn restore_with_ttls(
    input: impl Read,
    data_dir: &Path,
    node_id: NodeId,
    ttls: Ttls,
    progress: impl FnMut(u64, u64),
) -> Result<RestoreReport, StorageError> {
    let directory = DataDir::open_empty(data_dir, node_id)?;
    let files = directory.scratch();
    let header = archive::unpack(input, Some(files.path()), progress)?;
    let checkpoint = Checkpoint::from_files(files);
    checkpoint.verify()?;

    // The files are still scratch, so after a crash in the walk the directory holds no node, and
    // the restore can be run again.
    let report = walk_ttls(&checkpoint, ttls)?;

    // In this order, a crash in between leaves a directory that is refused, not one that serves no
    // queues.
    directory.update_identity(|identity| identity.backup_id = Some(header.id))?;
    Replica::open(directory.install_state(checkpoint.into_files())?)?;
    Ok(report)
}

/// On return the changes are durable, and the checkpoint is closed.
fn walk_ttls(checkpoint: &Checkpoint, ttls: Ttls) -> Result<RestoreReport, StorageError> {
    let mut replica = Replica::open(checkpoint.open()?)?;
    let mut walk = RestoreWalk::new(replica.machine.time(), wall_clock_ms(), ttls);

    let mut is_done = false;
    while !is_done {
        is_done = replica.machine.restore_step(&mut walk)?;
        if ttls == Ttls::Extend {
            replica.write_back()?;
        }
    }

    replica.store.flush()?;
    Ok(walk.report())
}
