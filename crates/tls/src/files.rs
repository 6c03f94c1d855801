//! PEM files, and settings that follow them as they change.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::sync::SetOnce;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const FILE_BYTES_MAX: u64 = 4 << 20;

#[derive(Debug, thiserror::Error)]
#[error("cannot use {path:?}: {cause}")]
pub struct TlsError {
    path: PathBuf,
    cause: String,
}

impl TlsError {
    pub(crate) fn new(path: &Path, cause: impl ToString) -> Self {
        Self {
            path: path.to_owned(),
            cause: cause.to_string(),
        }
    }
}

#[derive(PartialEq)]
pub(crate) struct Contents {
    path: PathBuf,
    pub bytes: Vec<u8>,
}

impl Contents {
    pub fn unusable(&self, cause: impl ToString) -> TlsError {
        TlsError::new(&self.path, cause)
    }
}

pub(crate) fn read(path: &Path) -> Result<Contents, TlsError> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path)
        .and_then(|file| file.take(FILE_BYTES_MAX).read_to_end(&mut bytes));
    read.map_err(|error| TlsError::new(path, error))?;
    let bytes = bytes
        .strip_prefix("\u{feff}".as_bytes())
        .unwrap_or(&bytes)
        .to_vec();
    Ok(Contents {
        path: path.to_owned(),
        bytes,
    })
}

/// At least one. The parser's own errors are left out, since they can quote a line of a key.
pub(crate) fn parse_certificates(
    file: &Contents,
) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let certificates = CertificateDer::pem_slice_iter(&file.bytes)
        .collect::<Result<Vec<_>, _>>()
        .ok();
    certificates
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| file.unusable("it holds no certificate in PEM form"))
}

pub(crate) fn parse_key(file: &Contents) -> Result<PrivateKeyDer<'static>, TlsError> {
    PrivateKeyDer::from_pem_slice(&file.bytes)
        .map_err(|_| file.unusable("it holds no unencrypted private key in PEM form"))
}

static RELOAD_FAILURE: SetOnce<String> = SetOnce::const_new();

/// Resolves, with the cause, if some certificate is no longer read again when it changes. It would
/// expire unnoticed.
pub async fn reload_failure() -> String {
    RELOAD_FAILURE.wait().await.clone()
}

#[derive(Clone)]
pub(crate) struct Reloading<T>(Arc<RwLock<T>>);

impl<T: Clone + Send + Sync + 'static> Reloading<T> {
    pub fn start<const N: usize>(
        paths: [PathBuf; N],
        build: fn([&Contents; N]) -> Result<T, TlsError>,
    ) -> Result<Self, TlsError> {
        let read_all = move || {
            paths
                .iter()
                .map(|path| read(path))
                .collect::<Result<Vec<_>, _>>()
        };
        let build = move |files: &[Contents]| build(std::array::from_fn(|index| &files[index]));
        let files = read_all()?;
        let current = Arc::new(RwLock::new(build(&files)?));
        let (watched, mut seen) = (Arc::downgrade(&current), Some(files));
        let reloader = tokio::spawn(async move {
            loop {
                tokio::time::sleep(CHECK_INTERVAL).await;
                let files = tokio::task::spawn_blocking(read_all.clone()).await?;
                let Some(current) = watched.upgrade() else {
                    return Ok(());
                };
                if files.as_ref().ok() == seen.as_ref() {
                    continue;
                }
                // A certificate and its key are not replaced at the same instant, so a failure may
                // pass.
                match files
                    .as_ref()
                    .map_err(ToString::to_string)
                    .and_then(|files| build(files).map_err(|error| error.to_string()))
                {
                    Ok(new) => {
                        *current.write() = new;
                        tracing::info!("reloaded TLS certificates");
                    }
                    Err(error) => tracing::warn!(error, "keeping the old TLS certificates"),
                }
                seen = files.ok();
            }
        });
        tokio::spawn(async move {
            if let Err(error) = reloader.await.flatten() {
                RELOAD_FAILURE.set(error.to_string()).ok();
            }
        });
        Ok(Self(current))
    }

    pub fn current(&self) -> T {
        self.0.read().clone()
    }
}
