//! What can go wrong on disk.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

use quorate_state_machine::Fault;

use crate::format::{FORMAT, UNRELEASED_FORMAT};

/// A failure of this node's disk or of an archive. Its text is written for the operator.
#[derive(Debug, thiserror::Error)]
pub enum StorageError {
    #[error("the data directory {0:?} is in use by another process")]
    Locked(PathBuf),
    #[error(
        "{what} has data format {found}, but this release reads formats up to {FORMAT}; \
         use a newer quorate"
    )]
    TooNew { what: String, found: u32 },
    #[error(
        "{what} has data format {found}, from before the first release, and this release cannot \
         read it; nothing in it has been changed"
    )]
    TooOld { what: String, found: u32 },
    #[error(
        "the data directory {path:?} belongs to node {found}, not to node {wanted}; \
         check --node-id and --data-dir"
    )]
    OtherNode {
        path: PathBuf,
        found: u64,
        wanted: u64,
    },
    #[error("the data directory {0:?} already holds data; give an empty one")]
    NotEmpty(PathBuf),
    #[error("{0:?} is not a quorate data directory")]
    NotADataDir(PathBuf),
    #[error("the data directory is damaged: {0}")]
    Damaged(String),
    #[error("the archive is {0}")]
    BadArchive(String),
    #[error("cannot use {path:?}: {cause}{}", advice_if_full(cause))]
    Io { path: PathBuf, cause: io::Error },
    #[error("the database failed: {0}{advice}", advice = advice_if_full(.0))]
    Database(String),
    #[error(transparent)]
    Fault(#[from] Fault),
}

/// RocksDB gives the system's error only as text.
fn advice_if_full(cause: &impl Display) -> &'static str {
    const ADVICE: &str = "; make room on that disk, and run this again";
    let cause = cause.to_string();
    if cause.contains("No space left on device") && !cause.ends_with(ADVICE) {
        ADVICE
    } else {
        ""
    }
}

impl StorageError {
    /// Whether the node has to be replaced, rather than started again.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged(_) | Self::Fault(Fault::Damaged(_)))
    }
}

impl From<rocksdb::Error> for StorageError {
    fn from(error: rocksdb::Error) -> Self {
        use rocksdb::ErrorKind::{Corruption, InvalidArgument, NotFound};
        // RocksDB reports a database or a column family that has vanished as an invalid argument.
        let is_damage = matches!(error.kind(), Corruption | NotFound | InvalidArgument)
            || error.as_ref().contains("No such file or directory");

        if is_damage {
            Self::Damaged(error.into_string())
        } else {
            Self::Database(error.into_string())
        }
    }
}

/// Refuses a data format that this release cannot read. `what` names the directory or archive.
pub(crate) fn check_format(found: u32, what: impl FnOnce() -> String) -> Result<(), StorageError> {
    if found > FORMAT {
        Err(StorageError::TooNew {
            what: what(),
            found,
        })
    } else if found == UNRELEASED_FORMAT {
        Err(StorageError::TooOld {
            what: what(),
            found,
        })
    } else {
        Ok(())
    }
}

/// A failed read, as the state machine reports it.
pub(crate) fn fault(error: rocksdb::Error) -> Fault {
    match StorageError::from(error) {
        StorageError::Damaged(cause) => Fault::Damaged(cause),
        other => Fault::Read(other.to_string()),
    }
}

/// Adds the path to an I/O error, which does not name it.
pub(crate) trait AtPath<T> {
    fn at(self, path: &Path) -> Result<T, StorageError>;
}

impl<T> AtPath<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T, StorageError> {
        self.map_err(|cause| StorageError::Io {
            path: path.to_owned(),
            cause,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_disk_is_told_with_its_remedy_once() {
        let failure = |code| StorageError::Io {
            path: "log".into(),
            cause: io::Error::from_raw_os_error(code),
        };
        let remedies = |error: StorageError| error.to_string().matches("make room").count();
        const EIO: i32 = 5;
        const ENOSPC: i32 = 28;

        let repeated = StorageError::Database(failure(ENOSPC).to_string());
        assert_eq!(remedies(failure(ENOSPC)), 1);
        assert_eq!(remedies(repeated), 1);
        assert_eq!(remedies(failure(EIO)), 0);
    }
}
