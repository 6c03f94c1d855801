//! The root certificates that a called server's certificate must lead back to.

use std::io;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use rustls::{ClientConfig, RootCertStore};

use crate::files::{PemFile, TlsError};
use crate::handshake::{self, Io, Stream};
use crate::reload::{FromFiles, Reloading};

/// Read once, and only if something needs them.
pub(crate) static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
});

static OF_SYSTEM: LazyLock<Arc<ClientConfig>> =
    LazyLock::new(|| build_config(SYSTEM_ROOTS.clone()));

static EMPTY: LazyLock<Arc<ClientConfig>> = LazyLock::new(|| build_config(RootCertStore::empty()));

/// The CAs that may vouch for a called server. The default is the system's. Clones share them.
#[derive(Clone, Default)]
pub struct RootCertificates(Source);

#[derive(Clone, Default)]
enum Source {
    #[default]
    System,
    File(Reloading<Arc<ClientConfig>>),
    Empty,
}

impl RootCertificates {
    /// Only the CAs in the file if one is given, and otherwise the system's.
    pub fn new(authority: Option<&Path>) -> Result<Self, TlsError> {
        let Some(path) = authority else {
            return Ok(Self::default());
        };
        Ok(Self(Source::File(Reloading::load(vec![path.to_owned()])?)))
    }

    /// No CA at all, so every server is refused.
    pub fn empty() -> Self {
        Self(Source::Empty)
    }

    /// For a library that makes its own connections.
    pub fn client_config(&self) -> Arc<ClientConfig> {
        match &self.0 {
            Source::System => OF_SYSTEM.clone(),
            Source::File(config) => config.get(Arc::clone),
            Source::Empty => EMPTY.clone(),
        }
    }

    /// Makes the client's side of the handshake. The server's certificate must be for `host`.
    pub async fn connect<S: Io>(&self, host: &str, stream: S) -> io::Result<Stream<S>> {
        handshake::connect(self.client_config(), host, stream).await
    }
}

impl FromFiles for Arc<ClientConfig> {
    fn build(files: &[PemFile]) -> Result<Self, TlsError> {
        Ok(build_config(files[0].root_store()?))
    }
}

fn build_config(roots: impl Into<Arc<RootCertStore>>) -> Arc<ClientConfig> {
    let config = handshake::client_builder()
        .with_root_certificates(roots)
        .with_no_client_auth();
    Arc::new(config)
}
