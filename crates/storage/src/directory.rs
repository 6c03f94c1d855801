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
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{SystemTime, UNIX_EPOCH};

use prost::Message;

use crate::error::AtPath;
use crate::log::Format1Log;
use crate::{Checkpoint, Identity, LogStore, StateStore, StorageError};

/// The newest data format that this release reads, and the one it writes.
pub const FORMAT: u32 = 2;
/// The only Raft group so far.
pub const GROUP_ID: u32 = 0;
const LOG: &str = "raft-log";

pub struct DataDir {
    root: PathBuf,
    identity: Mutex<Identity>,
    _lock: File,
}

#[derive(Debug, Clone, Copy)]
pub struct DiskSpace {
    pub free_bytes: u64,
    pub total_bytes: u64,
}

/// A path that is removed when this is dropped.
#[derive(Debug)]
pub struct Scratch(pub(crate) PathBuf);

impl Scratch {
    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if let Err(error) = remove_tree(&self.0) {
            tracing::warn!(%error, "cannot remove scratch files; the next start will try again");
        }
    }
}

impl DataDir {
    /// Opens a node's directory for a new boot, making it if need be.
    pub fn open(root: &Path, node_id: u64) -> Result<Self, StorageError> {
        let lock = lock(root)?;
        let mut identity = read_identity(root)?.unwrap_or_else(|| new_identity(node_id));
        if identity.node_id != node_id {
            return Err(StorageError::OtherNode {
                path: root.to_owned(),
                found: identity.node_id,
                wanted: node_id,
            });
        }
        // The clock keeps the count growing even if the directory is put back from an older copy.
        let unix_ms = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_millis() as u64;
        identity.boot = unix_ms.max(identity.boot + 1);
        let directory = Self::prepare(root, identity, lock)?;
        directory.update_identity(|_| {})?;
        Ok(directory)
    }

    /// Opens the directory of a stopped node, whichever it is.
    pub fn open_existing(root: &Path) -> Result<Self, StorageError> {
        if !root.join("format").exists() {
            return Err(StorageError::NotADataDir(root.to_owned()));
        }
        let lock = lock(root)?;
        let identity =
            read_identity(root)?.ok_or_else(|| StorageError::NotADataDir(root.to_owned()))?;
        Self::prepare(root, identity, lock)
    }

    /// Takes a directory that holds no node. It stays that way until the identity is first updated.
    pub fn open_empty(root: &Path, node_id: u64) -> Result<Self, StorageError> {
        let lock = lock(root)?;
        if root.join("identity").exists() || group_path(root).exists() {
            return Err(StorageError::NotEmpty(root.to_owned()));
        }
        Self::prepare(root, new_identity(node_id), lock)
    }

    fn prepare(root: &Path, identity: Identity, lock: File) -> Result<Self, StorageError> {
        let scratch = root.join("scratch");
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
        let mut bytes = identity.encode_to_vec();
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        // An older directory keeps its number until its log has been copied.
        if !self.root.join("identity").exists() {
            self.write_format()?;
        }
        replace_file(&self.root, "identity", &bytes)?;
        *self.identity.lock().unwrap_or_else(PoisonError::into_inner) = identity;
        Ok(())
    }

    /// A member of a cluster must find its log: starting with a new one would forget its votes.
    pub fn open_log(&self) -> Result<LogStore, StorageError> {
        let group = self.group()?;
        let (path, earlier) = (group.join(LOG), Format1Log::find(&group));
        if !path.exists() {
            // One rename decides it, so a crash leaves no new log or a whole one.
            let (_, files) = self.draft_log(earlier.as_ref())?;
            self.write_format()?;
            fs::rename(files.path(), &path).at(&path)?;
        }
        sync(&group)?;
        let log = LogStore::open(&path)?;
        earlier.map_or(Ok(()), Format1Log::remove)?;
        Ok(log)
    }

    /// Reads the log of any format, and leaves the directory in that format.
    pub fn read_log<T>(
        &self,
        read: impl FnOnce(&LogStore) -> Result<T, StorageError>,
    ) -> Result<T, StorageError> {
        let group = self.group()?;
        if group.join(LOG).exists() {
            return read(&LogStore::open(&group.join(LOG))?);
        }
        let (log, _files) = self.draft_log(Format1Log::find(&group).as_ref())?;
        read(&log)
    }

    fn draft_log(&self, earlier: Option<&Format1Log>) -> Result<(LogStore, Scratch), StorageError> {
        if earlier.is_none() && self.identity().cluster_id.is_some() {
            return Err(StorageError::Damaged(format!(
                "the log {:?} is missing",
                group_path(&self.root).join(LOG)
            )));
        }
        let files = self.scratch();
        let log = LogStore::create(files.path())?;
        earlier.map_or(Ok(()), |earlier| earlier.copy_to(&log))?;
        Ok((log, files))
    }

    /// Call it after [`open_log`](Self::open_log), which marks a directory of an older format as
    /// changed.
    pub fn open_state(&self) -> Result<Arc<StateStore>, StorageError> {
        self.open_state_as_it_is()?.migrated()
    }

    /// Copies the state of any format, and leaves the directory in that format.
    pub fn copy_state(&self) -> Result<Checkpoint, StorageError> {
        self.open_state_as_it_is()?.checkpoint(self.scratch())
    }

    fn open_state_as_it_is(&self) -> Result<StateStore, StorageError> {
        let identity = self.identity();
        let mut generations = self.state_generations()?;
        if generations.is_empty() && (identity.cluster_id.is_some() || identity.backup_id.is_some())
        {
            return Err(StorageError::Damaged("the queue state is missing".into()));
        }
        let create = identity.cluster_id.is_none() && identity.backup_id.is_none();
        let state = StateStore::open(&self.state_path(generations.pop().unwrap_or(1)), create)?;
        sync(&group_path(&self.root))?;
        for generation in generations {
            remove_tree(&self.state_path(generation))?;
        }
        Ok(state)
    }

    /// Makes synced files the live state. One rename decides it, so a crash leaves the old state or
    /// the new.
    pub fn install_state(&self, files: Scratch) -> Result<Arc<StateStore>, StorageError> {
        let path = self.state_path(self.state_generations()?.pop().unwrap_or(0) + 1);
        fs::rename(files.path(), &path).at(&path)?;
        sync(&group_path(&self.root))?;
        StateStore::open(&path, false)?.migrated()
    }

    /// Makes an empty state the live one.
    pub fn reset_state(&self) -> Result<Arc<StateStore>, StorageError> {
        let files = self.scratch();
        drop(StateStore::open(files.path(), true)?);
        self.install_state(files)
    }

    /// A path that does not exist yet, on the same file system as the databases.
    pub fn scratch(&self) -> Scratch {
        Scratch(
            self.root
                .join("scratch")
                .join(format!("{:016x}", rand::random::<u64>())),
        )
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

    fn write_format(&self) -> Result<(), StorageError> {
        replace_file(&self.root, "format", format!("{FORMAT}\n").as_bytes())
    }

    fn group(&self) -> Result<PathBuf, StorageError> {
        let group = group_path(&self.root);
        fs::create_dir_all(&group).at(&group)?;
        sync(&self.root)?;
        Ok(group)
    }

    fn state_path(&self, generation: u64) -> PathBuf {
        group_path(&self.root).join(format!("state-{generation}"))
    }

    fn state_generations(&self) -> Result<Vec<u64>, StorageError> {
        let group = self.group()?;
        let mut generations = Vec::new();
        for entry in fs::read_dir(&group).at(&group)? {
            let name = entry.at(&group)?.file_name();
            generations.extend(
                name.to_str()
                    .and_then(|name| name.strip_prefix("state-")?.parse::<u64>().ok()),
            );
        }
        generations.sort_unstable();
        Ok(generations)
    }
}

fn group_path(root: &Path) -> PathBuf {
    root.join(format!("group-{GROUP_ID}"))
}

fn new_identity(node_id: u64) -> Identity {
    Identity {
        node_id,
        directory_id: rand::random(),
        ..Identity::default()
    }
}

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
    let damaged = |what: &str| StorageError::Damaged(what.to_owned());
    let format = read_if_present(&root.join("format"))?
        .map(|text| String::from_utf8_lossy(&text).trim().parse::<u32>());
    if let Some(Ok(found)) = format
        && found > FORMAT
    {
        return Err(StorageError::TooNew {
            what: format!("the data directory {root:?}"),
            found,
        });
    }
    let Some(bytes) = read_if_present(&root.join("identity"))? else {
        return if group_path(root).exists() {
            Err(damaged("the file `identity` is missing"))
        } else {
            Ok(None)
        };
    };
    if !matches!(format, Some(Ok(1..))) {
        return Err(damaged(
            "the file `format` is missing or holds no format number",
        ));
    }
    let intact = bytes
        .split_last_chunk()
        .filter(|(record, sum)| crc32fast::hash(record).to_be_bytes() == **sum);
    let identity = intact.and_then(|(record, _)| Identity::decode(record).ok());
    identity
        .map(Some)
        .ok_or_else(|| damaged("the file `identity` fails its checksum"))
}

fn read_if_present(path: &Path) -> Result<Option<Vec<u8>>, StorageError> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some).at(path),
    }
}

fn replace_file(directory: &Path, name: &str, bytes: &[u8]) -> Result<(), StorageError> {
    let (partial, path) = (
        directory.join(format!("{name}.partial")),
        directory.join(name),
    );
    let mut file = File::create(&partial).at(&partial)?;
    file.write_all(bytes)
        .and_then(|()| file.sync_all())
        .at(&partial)?;
    fs::rename(&partial, &path).at(&path)?;
    sync(directory)
}

pub(crate) fn sync(path: &Path) -> Result<(), StorageError> {
    File::open(path).and_then(|file| file.sync_all()).at(path)
}

pub(crate) fn remove_tree(path: &Path) -> Result<(), StorageError> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result.at(path),
    }
}
