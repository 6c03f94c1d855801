//! Tells a mistake in the settings from a fault that may pass.
//!
//! They have different exit statuses, so that a supervisor starts the node again only when that
//! can help.

use std::path::Path;
use std::{fmt, io};

use anyhow::Error;
use quorate_cluster::Failure;
use quorate_storage::StorageError;

/// How glibc and musl say that no name server answered. Rust gives only the text.
const PASSING_LOOKUP_FAILURES: [&str; 2] = ["Temporary failure in name resolution", "Try again"];

/// An error that will come again until the settings, or a file that they name, are changed.
#[derive(Debug)]
pub struct Mistake(pub(super) Error);

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#}", self.0)
    }
}

impl std::error::Error for Mistake {}

/// For a failure to work out an address from the settings.
pub(super) fn of_lookup(error: Error) -> Error {
    let cause = error.root_cause().to_string();
    let may_pass = PASSING_LOOKUP_FAILURES
        .iter()
        .any(|words| cause.contains(words));
    mark_if(!may_pass, error)
}

/// A port in use may be given up. A privileged port, or another machine's address, stays so.
pub(super) fn of_bind(error: io::Error, context: String) -> Error {
    use io::ErrorKind::*;
    let is_mistake = matches!(
        error.kind(),
        PermissionDenied | AddrNotAvailable | InvalidInput
    );
    mark_if(is_mistake, Error::new(error).context(context))
}

/// For a node that could not start on its data directory. `explained` is what the operator is told.
pub(super) fn of_start(failure: &Failure, data_dir: &Path, explained: Error) -> Error {
    use io::ErrorKind::*;
    let is_mistake = match failure {
        Failure::ForeignDirectory(_) | Failure::Storage(StorageError::OtherNode { .. }) => true,
        Failure::Storage(StorageError::Io { path, cause }) => match cause.kind() {
            PermissionDenied | ReadOnlyFilesystem | NotADirectory | InvalidFilename => true,
            // The directory cannot be made. Of a file inside it, these would mean damage.
            AlreadyExists | NotFound => path == data_dir,
            _ => false,
        },
        _ => false,
    };
    mark_if(is_mistake, explained)
}

fn mark_if(is_mistake: bool, error: Error) -> Error {
    if is_mistake {
        Mistake(error).into()
    } else {
        error
    }
}
