//! Mutual TLS between nodes.

use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, io};

use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, ServerConfig};

use crate::files::{PemFile, TlsError};
use crate::handshake::{self, Io, Stream};
use crate::reload::Reloading;

/// Every node's certificate has this name. So addresses can change without new certificates, and a
/// CA that also signs other things does not make them members.
pub const PEER_NAME: &str = "peer.quorate.internal";

/// A node's certificate and the CA of its cluster. Both ends of a connection prove that they are
/// nodes.
#[derive(Clone)]
pub struct PeerTls(Reloading<Configs>);

#[derive(Clone)]
struct Configs {
    server: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
}

impl PeerTls {
    /// Watches the files from then on, so it needs a runtime.
    pub fn load(authority: PathBuf, certificate: PathBuf, key: PathBuf) -> Result<Self, TlsError> {
        Reloading::start([authority, certificate, key], build_configs).map(Self)
    }

    /// Makes the server's side of the handshake, and fails unless the caller is a node.
    pub async fn accept<S: Io>(&self, stream: S) -> io::Result<Stream<S>> {
        let config = self.0.current().server;
        let stream = handshake::accept(config, stream).await?;

        // rustls checks who signed a client's certificate, but not the name in it.
        let (_, connection) = stream.get_ref();
        let certificate = connection
            .peer_certificates()
            .and_then(<[_]>::first)
            .ok_or_else(|| io::Error::other("no certificate"))?;
        check_peer_name(certificate).map_err(io::Error::other)?;

        Ok(handshake::secured(stream))
    }

    /// Makes the client's side of the handshake, and fails unless the server is a node.
    pub async fn connect<S: Io>(&self, stream: S) -> io::Result<Stream<S>> {
        let config = self.0.current().client;
        handshake::connect(config, PEER_NAME, stream).await
    }
}

impl fmt::Debug for PeerTls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PeerTls")
    }
}

fn build_configs([authority, certificate, key]: [&PemFile; 3]) -> Result<Configs, TlsError> {
    let roots = Arc::new(authority.root_store()?);
    let chain = certificate.certificates()?;
    let verifier =
        WebPkiClientVerifier::builder_with_provider(roots.clone(), handshake::provider())
            .build()
            .map_err(|error| authority.unusable(error))?;
    check_peer_name(&chain[0])
        .map_err(|_| certificate.unusable(format!("it lacks the name {PEER_NAME}")))?;

    let mut server = handshake::server_builder()
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain.clone(), key.private_key()?)
        .map_err(|error| key.unusable(error))?;
    server.alpn_protocols = vec![b"h2".to_vec()];

    let client = handshake::client_builder()
        .with_root_certificates(roots)
        .with_client_auth_cert(chain, key.private_key()?)
        .map_err(|error| key.unusable(error))?;

    Ok(Configs {
        server: Arc::new(server),
        client: Arc::new(client),
    })
}

fn check_peer_name(certificate: &CertificateDer<'_>) -> Result<(), rustls::Error> {
    let name = ServerName::try_from(PEER_NAME).expect("a valid name");
    rustls::client::verify_server_name(&ParsedCertificate::try_from(certificate)?, &name)
}
