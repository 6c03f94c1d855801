//! Keeps a TLS config up to date with the files that it is built from.

use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::SetOnce;
use tokio::task::{JoinError, spawn_blocking};

use crate::files::{PemFile, TlsError};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

static RELOAD_FAILURE: SetOnce<String> = SetOnce::const_new();

/// Resolves, with the cause, if some certificate is no longer read again when it changes. It would
/// expire unnoticed.
pub async fn reload_failure() -> String {
    RELOAD_FAILURE.wait().await.clone()
}

/// A value that is built again when one of its files changes, until its last clone is dropped.
#[derive(Clone)]
pub(crate) struct Reloading<T>(Arc<RwLock<T>>);

impl<T: Clone + Send + Sync + 'static> Reloading<T> {
    /// `build` gets the files in the order of `paths`. Only its first failure is an error.
    pub fn start<const N: usize>(
        paths: [PathBuf; N],
        build: fn([&PemFile; N]) -> Result<T, TlsError>,
    ) -> Result<Self, TlsError> {
        let build = move |files: &[PemFile]| build(std::array::from_fn(|index| &files[index]));
        let files = read_all(&paths)?;
        let current = Arc::new(RwLock::new(build(&files)?));

        let watcher = tokio::spawn(watch(paths.into(), files, build, Arc::downgrade(&current)));
        tokio::spawn(async move {
            if let Err(error) = watcher.await.flatten() {
                RELOAD_FAILURE.set(error.to_string()).ok();
            }
        });
        Ok(Self(current))
    }

    pub fn current(&self) -> T {
        self.0.read().clone()
    }
}

async fn watch<T>(
    paths: Arc<[PathBuf]>,
    first_files: Vec<PemFile>,
    build: impl Fn(&[PemFile]) -> Result<T, TlsError>,
    current: Weak<RwLock<T>>,
) -> Result<(), JoinError> {
    let mut last_files = Some(first_files);
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        let paths = paths.clone();
        let files = spawn_blocking(move || read_all(&paths)).await?;
        let Some(current) = current.upgrade() else {
            return Ok(());
        };
        if files.as_ref().ok() == last_files.as_ref() {
            continue;
        }

        let built = match &files {
            Ok(files) => build(files).map_err(|error| error.to_string()),
            Err(error) => Err(error.to_string()),
        };
        match built {
            Ok(new) => {
                *current.write() = new;
                tracing::info!("reloaded TLS certificates");
            }
            // A certificate and its key are not replaced at the same instant, so this may pass.
            Err(error) => tracing::warn!(error, "keeping the old TLS certificates"),
        }
        last_files = files.ok();
    }
}

fn read_all(paths: &[PathBuf]) -> Result<Vec<PemFile>, TlsError> {
    paths.iter().map(|path| PemFile::read(path)).collect()
}
