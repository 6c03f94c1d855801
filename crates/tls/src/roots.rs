//! The root certificates that a called server's certificate must lead back to.

use std::io;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use rustls::{ClientConfig, RootCertStore};

use crate::files::{PemFile, TlsError};
use crate::handshake::{self, Io, Stream};

/// Read once, and only if something calls an https URL.
static OF_SYSTEM: LazyLock<Arc<ClientConfig>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    build_config(roots)
});

static EMPTY: LazyLock<Arc<ClientConfig>> = LazyLock::new(|| build_config(RootCertStore::empty()));

/// The CAs that may vouch for a called server. The default is the system's. Clones share them.
#[derive(Clone, Default)]
pub struct RootCertificates(Option<Arc<ClientConfig>>);

impl RootCertificates {
    /// Only the CAs in the file if one is given, and otherwise the system's.
    pub fn new(authority: Option<&Path>) -> Result<Self, TlsError> {
        let Some(path) = authority else {
            return Ok(Self::default());
        };
        let roots = PemFile::read(path)?.root_store()?;
        Ok(Self(Some(build_config(roots))))
    }

    /// No CA at all, so every server is refused.
    pub fn empty() -> Self {
        Self(Some(EMPTY.clone()))
    }

    /// For a library that makes its own connections.
    pub fn client_config(&self) -> Arc<ClientConfig> {
        self.0.clone().unwrap_or_else(|| OF_SYSTEM.clone())
    }

    /// Makes the client's side of the handshake. The server's certificate must be for `host`.
    pub async fn connect<S: Io>(&self, host: &str, stream: S) -> io::Result<Stream<S>> {
        handshake::connect(self.client_config(), host, stream).await
    }
}

fn build_config(roots: RootCertStore) -> Arc<ClientConfig> {
    let config = handshake::client_builder()
        .with_root_certificates(roots)
        .with_no_client_auth();
    Arc::new(config)
}
