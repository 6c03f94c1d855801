//! Mutual TLS between nodes.

use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, io};

use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{CertificateError, ClientConfig, RootCertStore, ServerConfig};

use crate::chain::Chain;
use crate::files::{PemFile, TlsError};
use crate::handshake::{self, Io, Stream};
use crate::reload::{FromFiles, Reloading};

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
    chain: Chain,
    roots: Arc<RootCertStore>,
    /// Why a node with the same CAs would refuse this certificate, whatever the date.
    refusal: Option<String>,
}

impl PeerTls {
    /// Watches the files from then on, so it needs a runtime.
    pub fn load(authority: PathBuf, certificate: PathBuf, key: PathBuf) -> Result<Self, TlsError> {
        Reloading::watch(vec![authority, certificate, key]).map(Self)
    }

    /// Fails if the certificate in use has expired, or is not valid yet.
    pub fn check_dates(&self) -> Result<(), TlsError> {
        self.0.get(|configs| configs.chain.check_dates())
    }

    /// Fails if the cluster's CA does not vouch for the certificate in use.
    pub fn check_authority(&self) -> Result<(), TlsError> {
        self.0.get(Configs::check_authority)
    }

    /// Makes the server's side of the handshake, and fails unless the caller is a node.
    pub async fn accept<S: Io>(&self, stream: S) -> io::Result<Stream<S>> {
        let config = self.0.get(|configs| configs.server.clone());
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
        let config = self.0.get(|configs| configs.client.clone());
        handshake::connect(config, PEER_NAME, stream).await
    }
}

impl fmt::Debug for PeerTls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PeerTls")
    }
}

impl FromFiles for Configs {
    fn build(files: &[PemFile]) -> Result<Self, TlsError> {
        let [authority, certificate, key] = files else {
            unreachable!("there are three paths");
        };
        let roots = Arc::new(authority.root_store()?);
        let chain = Chain::parse(certificate)?;
        let der = chain.to_der();
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), handshake::provider())
                .build()
                .map_err(|error| authority.unusable(error))?;
        check_peer_name(&der[0])
            .map_err(|_| certificate.unusable(format!("it lacks the name {PEER_NAME}")))?;

        // A node is both a server and a client of the others.
        let as_client = verifier.verify_client_cert(&der[0], &der[1..], chain.nearest_valid_time());
        let refusal = chain.verify(&roots).and(as_client).err();

        let mut server = handshake::server_builder()
            .with_client_cert_verifier(verifier)
            .with_single_cert(der.clone(), key.private_key()?)
            .map_err(|error| key.unusable_with(certificate, error))?;
        server.alpn_protocols = vec![b"h2".to_vec()];

        let client = handshake::client_builder()
            .with_root_certificates(roots.clone())
            .with_client_auth_cert(der, key.private_key()?)
            .map_err(|error| key.unusable_with(certificate, error))?;

        Ok(Self {
            server: Arc::new(server),
            client: Arc::new(client),
            chain,
            roots,
            refusal: refusal.map(|error| explain_refusal(&error, authority)),
        })
    }

    fn check_replaces(&self, old: &Self) -> Result<(), TlsError> {
        self.chain.check_dates()?;
        self.check_authority()?;

        // The other nodes still have the old CA, unless there has been a step with both.
        let has_overlap =
            self.chain.verify(&old.roots).is_ok() || old.chain.verify(&self.roots).is_ok();
        if has_overlap || old.chain.check_dates().is_err() {
            return Ok(());
        }
        Err(self.chain.unusable(
            "it is from another CA than the certificate in use, and the CA's file was replaced \
             with it; to change the CA, put both in that file on every node first",
        ))
    }

    fn on_use(&self) {
        self.chain.report_expiry("peer");
    }
}

impl Configs {
    fn check_authority(&self) -> Result<(), TlsError> {
        match &self.refusal {
            Some(refusal) => Err(self.chain.unusable(refusal)),
            None => Ok(()),
        }
    }
}

fn explain_refusal(error: &rustls::Error, authority: &PemFile) -> String {
    use CertificateError::*;
    match error {
        // A CA of the same name with another key gives either of the last two.
        rustls::Error::InvalidCertificate(
            UnknownIssuer | BadSignature | UnsupportedSignatureAlgorithmForPublicKeyContext { .. },
        ) => format!(
            "it is from another CA than those in {:?}; to change the CA, put both in that file \
             on every node first",
            authority.path
        ),
        _ => format!("other nodes would refuse it: {error}"),
    }
}

fn check_peer_name(certificate: &CertificateDer<'_>) -> Result<(), rustls::Error> {
    let name = ServerName::try_from(PEER_NAME).expect("a valid name");
    rustls::client::verify_server_name(&ParsedCertificate::try_from(certificate)?, &name)
}
