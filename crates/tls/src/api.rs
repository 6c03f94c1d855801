//! TLS on the API port.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::ServerConfig;

use crate::files::{PemFile, TlsError};
use crate::handshake::{self, Io, Stream};
use crate::reload::Reloading;

/// The API port's certificate.
#[derive(Clone)]
pub struct ApiTls(Reloading<Arc<ServerConfig>>);

impl ApiTls {
    /// Watches the files from then on, so it needs a runtime.
    pub fn load(certificate: PathBuf, key: PathBuf) -> Result<Self, TlsError> {
        Reloading::start([certificate, key], build_config).map(Self)
    }

    /// Makes the server's side of the handshake, offering HTTP/2 and HTTP/1.1.
    pub async fn accept<S: Io>(&self, stream: S) -> io::Result<Stream<S>> {
        let stream = handshake::accept(self.0.current(), stream).await?;
        Ok(handshake::secured(stream))
    }
}

fn build_config([certificate, key]: [&PemFile; 2]) -> Result<Arc<ServerConfig>, TlsError> {
    let mut config = handshake::server_builder()
        .with_no_client_auth()
        .with_single_cert(certificate.certificates()?, key.private_key()?)
        .map_err(|error| key.unusable(error))?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config))
}
