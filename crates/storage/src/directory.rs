//! The data directory:
//!
//! ```text
//! format            the data format, as a number in text
//! identity          node, directory and cluster ids
//! lock              held while a process uses the directory
//! group-0/raft-log  the Raft log
//! group-0/state-N   the queue state; the highest N is the live one
//! scratch           checkpoints and snapshots on their way; emptied at start
//! ```

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{SystemTime, UNIX_EPOCH};

use crate::error::{AtPath, StorageError};
use crate::files::{Scratch, remove_tree, sync};
use crate::identity::{self, FORMAT_FILE, IDENTITY_FILE};
use crate::log::LogStore;
use crate::proto::Identity;
use crate::state::{Checkpoint, StateStore};

/// The only Raft group so far.
pub const GROUP_ID: u32 = 0;
const LOG: &str = "raft-log";
const SCRATCH: &str = "scratch";

/// A node's data directory. No other process can open it until this is dropped.
pub struct DataDir {
    root: PathBuf,
    identity: Mutex<Identity>,
    _lock: File,
}

/// Of the file system that holds a data directory.
#[derive(Debug, Clone, Copy)]
pub struct DiskSpace {
    pub free_bytes: u64,
    pub total_bytes: u64,
}

impl DataDir {
    /// Opens a node's directory for a new boot, making it if need be.
    pub fn open(root: &Path, node_id: u64) -> Result<Self, StorageError> {
        let lock = lock(root)?;
        let mut identity = read_identity(root)?.unwrap_or_else(|| identity::new(node_id));
        if identity.node_id != node_id {
            return Err(StorageError::OtherNode {
                path: root.to_owned(),
                found: identity.node_id,
                wanted: node_id,
            });
        }

        // The clock keeps the count growing even if the directory is put back from an older copy.
        let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
        let unix_ms = since_epoch.unwrap_or_default().as_millis() as u64;
        identity.boot = unix_ms.max(identity.boot + 1);

        let directory = Self::prepare(root, identity, lock)?;
        identity::write(root, &identity)?;
        Ok(directory)
    }

    /// Opens the directory of a stopped node, whichever it is.
    pub fn open_existing(root: &Path) -> Result<Self, StorageError> {
        let not_a_data_dir = || StorageError::NotADataDir(root.to_owned());
        if !root.join(FORMAT_FILE).exists() {
            return Err(not_a_data_dir());
        }

        let lock = lock(root)?;
        let identity = read_identity(root)?.ok_or_else(not_a_data_dir)?;
        Self::prepare(root, identity, lock)
    }

    /// Takes a directory that holds no node. It stays that way until the identity is first updated.
    pub fn open_empty(root: &Path, node_id: u64) -> Result<Self, StorageError> {
        let lock = lock(root)?;
        if root.join(IDENTITY_FILE).exists() || group_path(root).exists() {
            return Err(StorageError::NotEmpty(root.to_owned()));
        }

        Self::prepare(root, identity::new(node_id), lock)
    }

    fn prepare(root: &Path, identity: Identity, lock: File) -> Result<Self, StorageError> {
        let scratch = root.join(SCRATCH);
        remove_tree(&scratch)?;
        fs::create_dir(&scratch).at(&scratch)?;

        Ok(Self {
            root: root.to_owned(),
            identity: Mutex::new(identity),
            _lock: lock,
        })
    }

    pub fn path(&self) -> &Path {
        &self.root
    }

    pub fn identity(&self) -> Identity {
        *self.identity.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The change is durable on return.
    pub fn update_identity(&self, change: impl FnOnce(&mut Identity)) -> Result<(), StorageError> {
        let mut identity = self.identity();
        change(&mut identity);

        identity::write(&self.root, &identity)?;
        *self.identity.lock().unwrap_or_else(PoisonError::into_inner) = identity;
        Ok(())
    }

    /// Opens the Raft log, or makes one for a node that has no cluster yet.
    pub fn open_log(&self) -> Result<LogStore, StorageError> {
        let group = self.ensure_group()?;
        let path = group.join(LOG);
        if !path.exists() {
            // One rename decides it, so a crash leaves no new log or a whole one.
            let (_, files) = self.new_log_in_scratch()?;
            fs::rename(files.path(), &path).at(&path)?;
        }

        sync(&group)?;
        LogStore::open(&path)
    }

    /// Lends `read` the Raft log. Unlike [`open_log`](Self::open_log), it leaves no new log behind.
    pub fn read_log<T>(
        &self,
        read: impl FnOnce(&LogStore) -> Result<T, StorageError>,
    ) -> Result<T, StorageError> {
        let path = self.ensure_group()?.join(LOG);
        if path.exists() {
            return read(&LogStore::open(&path)?);
        }

        let (log, _files) = self.new_log_in_scratch()?;
        read(&log)
    }

    /// A member of a cluster must find its log: starting with a new one would forget its votes.
    fn new_log_in_scratch(&self) -> Result<(LogStore, Scratch), StorageError> {
        if self.identity().cluster_id.is_some() {
            let path = group_path(&self.root).join(LOG);
            return Err(StorageError::Damaged(format!(
                "the log {path:?} is missing"
            )));
        }

        let files = self.scratch();
        let log = LogStore::create(files.path())?;
        Ok((log, files))
    }

    /// Opens the live state, and removes any older ones. Only a node that has neither a cluster
    /// nor a backup to start from gets a new one.
    pub fn open_state(&self) -> Result<Arc<StateStore>, StorageError> {
        let identity = self.identity();
        let may_create = identity.cluster_id.is_none() && identity.backup_id.is_none();
        let mut generations = self.state_generations()?;
        if generations.is_empty() && !may_create {
            return Err(StorageError::Damaged("the queue state is missing".into()));
        }

        let live = self.state_path(generations.pop().unwrap_or(1));
        let state = StateStore::open(&live, may_create)?;
        sync(&group_path(&self.root))?;

        for generation in generations {
            remove_tree(&self.state_path(generation))?;
        }
        Ok(state)
    }

    /// A checkpoint of the live state, which must not be open.
    pub fn copy_state(&self) -> Result<Checkpoint, StorageError> {
        self.open_state()?.checkpoint(self.scratch())
    }

    /// Makes synced files the live state. One rename decides it, so a crash leaves the old state or
    /// the new.
    pub fn install_state(&self, files: Scratch) -> Result<Arc<StateStore>, StorageError> {
        let newest = self.state_generations()?.pop().unwrap_or(0);
        let path = self.state_path(newest + 1);
        fs::rename(files.path(), &path).at(&path)?;
        sync(&group_path(&self.root))?;

        StateStore::open(&path, false)
    }

    /// Makes an empty state the live one.
    pub fn reset_state(&self) -> Result<Arc<StateStore>, StorageError> {
        let files = self.scratch();
        drop(StateStore::open(files.path(), true)?);
        self.install_state(files)
    }

    /// A path that does not exist yet, on the same file system as the databases.
    pub fn scratch(&self) -> Scratch {
        let name = format!("{:016x}", rand::random::<u64>());
        Scratch(self.root.join(SCRATCH).join(name))
    }

    pub fn disk_space(&self) -> Result<DiskSpace, StorageError> {
        let stats = rustix::fs::statvfs(&self.root)
            .map_err(Into::into)
            .at(&self.root)?;
        Ok(DiskSpace {
            free_bytes: stats.f_bavail * stats.f_frsize,
            total_bytes: stats.f_blocks * stats.f_frsize,
        })
    }

    /// The directory of the Raft group, made if need be.
    fn ensure_group(&self) -> Result<PathBuf, StorageError> {
        let group = group_path(&self.root);
        fs::create_dir_all(&group).at(&group)?;
        sync(&self.root)?;
        Ok(group)
    }

    fn state_path(&self, generation: u64) -> PathBuf {
        group_path(&self.root).join(format!("state-{generation}"))
    }

    /// The N of each `state-N`, lowest first.
    fn state_generations(&self) -> Result<Vec<u64>, StorageError> {
        let group = self.ensure_group()?;
        let generation_of = |name: &str| name.strip_prefix("state-")?.parse::<u64>().ok();

        let mut generations = Vec::new();
        for entry in fs::read_dir(&group).at(&group)? {
            let name = entry.at(&group)?.file_name();
            generations.extend(name.to_str().and_then(generation_of));
        }
        generations.sort_unstable();
        Ok(generations)
    }
}

fn group_path(root: &Path) -> PathBuf {
    root.join(format!("group-{GROUP_ID}"))
}

/// Makes the directory if need be, and locks it for as long as the file stays open.
fn lock(root: &Path) -> Result<File, StorageError> {
    let absolute = std::path::absolute(root).at(root)?;
    let missing: Vec<_> = absolute
        .ancestors()
        .take_while(|path| !path.exists())
        .collect();
    fs::create_dir_all(root).at(root)?;

    // A power cut must not take the whole directory along with an unsynced entry in its parent.
    missing
        .into_iter()
        .filter_map(Path::parent)
        .try_for_each(sync)?;

    let path = root.join("lock");
    let file = File::options()
        .create(true)
        .append(true)
        .open(&path)
        .at(&path)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(StorageError::Locked(root.to_owned())),
        Err(TryLockError::Error(error)) => Err(error).at(&path),
    }
}

/// `None` for a directory that holds no node.
fn read_identity(root: &Path) -> Result<Option<Identity>, StorageError> {
    let identity = identity::read(root)?;
    if identity.is_none() && group_path(root).exists() {
        let problem = "the file `identity` is missing";
        return Err(StorageError::Damaged(problem.into()));
    }
    Ok(identity)
}
