//! Small operations on files, in forms that survive a crash.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use crate::error::{AtPath, StorageError};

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

pub(crate) fn read_if_present(path: &Path) -> Result<Option<Vec<u8>>, StorageError> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some).at(path),
    }
}

/// Durable on return. A crash leaves the old contents or the new.
pub(crate) fn replace_file(directory: &Path, name: &str, bytes: &[u8]) -> Result<(), StorageError> {
    let partial = directory.join(format!("{name}.partial"));
    let mut file = File::create(&partial).at(&partial)?;
    file.write_all(bytes).at(&partial)?;
    file.sync_all().at(&partial)?;

    let path = directory.join(name);
    fs::rename(&partial, &path).at(&path)?;
    sync(directory)
}

/// For a directory, this makes the names in it durable.
pub(crate) fn sync(path: &Path) -> Result<(), StorageError> {
    File::open(path).and_then(|file| file.sync_all()).at(path)
}

/// It is no error if the directory is missing.
pub(crate) fn remove_tree(path: &Path) -> Result<(), StorageError> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result.at(path),
    }
}
