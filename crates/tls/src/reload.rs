//! Keeps a TLS config up to date with the files that it is built from.

use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::SetOnce;
use tokio::task::{JoinError, spawn_blocking};

use crate::files::{PemFile, TlsError};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

static RELOAD_FAILURE: SetOnce<String> = SetOnce::const_new();
/// Everything in this process that was built from TLS files.
static LOADED: Mutex<Vec<Weak<dyn Reload>>> = Mutex::new(Vec::new());

/// Resolves, with the cause, if some certificate is no longer read again when it changes. It would
/// expire unnoticed.
pub async fn reload_failure() -> String {
    RELOAD_FAILURE.wait().await.clone()
}

/// Reads every TLS file in use again, and logs what came of each. It blocks.
pub fn reload_all() {
    let loaded = LOADED.lock().clone();
    for config in loaded.iter().filter_map(Weak::upgrade) {
        config.reload(Report::Always);
    }
}

pub(crate) trait FromFiles: Clone + Send + Sync + 'static {
    /// Gets the files in the order of their paths.
    fn build(files: &[PemFile]) -> Result<Self, TlsError>;

    /// Fails if connections that work with `old` would not work with this.
    fn check_replaces(&self, _old: &Self) -> Result<(), TlsError> {
        Ok(())
    }

    /// Called as it comes into use.
    fn on_use(&self) {}
}

/// A value that can be built again from its files, until its last clone is dropped.
#[derive(Clone)]
pub(crate) struct Reloading<T>(Arc<Shared<T>>);

struct Shared<T> {
    paths: Vec<PathBuf>,
    current: RwLock<T>,
    /// Locked for the whole of a reload.
    history: Mutex<History>,
}

struct History {
    /// What the current value was built from.
    files: Vec<PemFile>,
    last_refusal: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Report {
    Always,
    IfChanged,
}

impl<T: FromFiles> Reloading<T> {
    /// Only [`reload_all`] reads the files again.
    pub fn load(paths: Vec<PathBuf>) -> Result<Self, TlsError> {
        let files = read_all(&paths)?;
        let first = T::build(&files)?;
        first.on_use();

        let shared = Arc::new(Shared {
            paths,
            current: RwLock::new(first),
            history: Mutex::new(History {
                files,
                last_refusal: None,
            }),
        });
        let mut loaded = LOADED.lock();
        loaded.retain(|config| config.strong_count() > 0);
        loaded.push(Arc::downgrade(&shared) as Weak<dyn Reload>);
        Ok(Self(shared))
    }

    /// Also reads the files every second, so it needs a runtime.
    pub fn watch(paths: Vec<PathBuf>) -> Result<Self, TlsError> {
        let this = Self::load(paths)?;
        let watcher = tokio::spawn(watch(Arc::downgrade(&this.0) as Weak<dyn Reload>));
        tokio::spawn(async move {
            if let Err(error) = watcher.await.flatten() {
                RELOAD_FAILURE.set(error.to_string()).ok();
            }
        });
        Ok(this)
    }

    /// Takes a part of the current value.
    pub fn get<P>(&self, part: impl FnOnce(&T) -> P) -> P {
        part(&self.0.current.read())
    }
}

trait Reload: Send + Sync {
    fn reload(&self, report: Report);
}

impl<T: FromFiles> Reload for Shared<T> {
    fn reload(&self, report: Report) {
        let mut history = self.history.lock();
        let replaced = self.replace_if_changed(&mut history.files);
        let replaced = replaced.map_err(|error| error.to_string());

        let files = &self.paths;
        let is_asked = report == Report::Always;
        match &replaced {
            Ok(true) => tracing::info!(?files, "reloaded TLS certificates"),
            Ok(false) if is_asked => tracing::info!(?files, "the TLS files are unchanged"),
            // A certificate and its key are not replaced at the same instant, so this may pass.
            Err(error) if is_asked || history.last_refusal.as_ref() != Some(error) => {
                tracing::warn!(%error, "keeping the old TLS certificates");
            }
            _ => {}
        }
        history.last_refusal = replaced.err();
    }
}

impl<T: FromFiles> Shared<T> {
    /// Refused files are judged anew each time, since a certificate can become valid as it waits.
    fn replace_if_changed(&self, files_in_use: &mut Vec<PemFile>) -> Result<bool, TlsError> {
        let files = read_all(&self.paths)?;
        if files == *files_in_use {
            return Ok(false);
        }

        let new = T::build(&files)?;
        let old = self.current.read().clone();
        new.check_replaces(&old)?;

        *self.current.write() = new.clone();
        *files_in_use = files;
        new.on_use();
        Ok(true)
    }
}

async fn watch(config: Weak<dyn Reload>) -> Result<(), JoinError> {
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        let Some(config) = config.upgrade() else {
            return Ok(());
        };
        spawn_blocking(move || config.reload(Report::IfChanged)).await?;
    }
}

fn read_all(paths: &[PathBuf]) -> Result<Vec<PemFile>, TlsError> {
    paths.iter().map(|path| PemFile::read(path)).collect()
}
