//! TLS for the API port, between nodes, and towards other services.

pub mod certificates;
mod files;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use files::{Reloading, parse_certificates, parse_key, read};
pub use files::{TlsError, reload_failure};
use rustls::pki_types::ServerName;
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, ServerConfig, WantsVerifier};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};
use tokio_util::either::Either;

/// Every node's certificate has this name. So addresses can change without new certificates, and a
/// CA that also signs other things does not make them members.
pub const PEER_NAME: &str = "peer.quorate.internal";
const HANDSHAKE_TIME_MAX: Duration = Duration::from_secs(5);

/// A connection with or without TLS.
pub type Stream<S> = Either<S, Box<TlsStream<S>>>;

pub trait Io: AsyncRead + AsyncWrite + Unpin {}
impl<S: AsyncRead + AsyncWrite + Unpin> Io for S {}

/// The API port's certificate.
#[derive(Clone)]
pub struct ApiTls(Reloading<Arc<ServerConfig>>);

impl ApiTls {
    /// Watches the files from then on, so it needs a runtime.
    pub fn load(certificate: PathBuf, key: PathBuf) -> Result<Self, TlsError> {
        let loaded = Reloading::start([certificate, key], |[certificate, key]| {
            let builder = server_builder().with_no_client_auth();
            let config =
                builder.with_single_cert(parse_certificates(certificate)?, parse_key(key)?);
            let mut config = config.map_err(|error| key.unusable(error))?;
            config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
            Ok(Arc::new(config))
        });
        loaded.map(Self)
    }

    pub async fn accept<S: Io>(&self, stream: S) -> io::Result<Stream<S>> {
        Ok(secured(
            timeout(
                HANDSHAKE_TIME_MAX,
                TlsAcceptor::from(self.0.current()).accept(stream),
            )
            .await??,
        ))
    }
}

/// A node's certificate and the CA of its cluster. Both ends of a connection prove that they are
/// nodes.
#[derive(Clone)]
pub struct PeerTls(Reloading<(Arc<ServerConfig>, Arc<ClientConfig>)>);

impl PeerTls {
    /// Watches the files from then on, so it needs a runtime.
    pub fn load(authority: PathBuf, certificate: PathBuf, key: PathBuf) -> Result<Self, TlsError> {
        let loaded = Reloading::start(
            [authority, certificate, key],
            |[authority, certificate, key]| {
                let (roots, chain) = (
                    Arc::new(roots_of(authority)?),
                    parse_certificates(certificate)?,
                );
                let verifier =
                    WebPkiClientVerifier::builder_with_provider(roots.clone(), provider())
                        .build()
                        .map_err(|error| authority.unusable(error))?;
                check_peer_name(&chain[0])
                    .map_err(|_| certificate.unusable(format!("it lacks the name {PEER_NAME}")))?;
                let server = server_builder()
                    .with_client_cert_verifier(verifier)
                    .with_single_cert(chain.clone(), parse_key(key)?);
                let client = client_builder()
                    .with_root_certificates(roots)
                    .with_client_auth_cert(chain, parse_key(key)?);
                let (mut server, client) = server
                    .and_then(|server| Ok((server, client?)))
                    .map_err(|error| key.unusable(error))?;
                server.alpn_protocols = vec![b"h2".to_vec()];
                Ok((Arc::new(server), Arc::new(client)))
            },
        );
        loaded.map(Self)
    }

    pub async fn accept<S: Io>(&self, stream: S) -> io::Result<Stream<S>> {
        let stream = timeout(
            HANDSHAKE_TIME_MAX,
            TlsAcceptor::from(self.0.current().0).accept(stream),
        )
        .await??;
        let certificate = stream
            .get_ref()
            .1
            .peer_certificates()
            .and_then(<[_]>::first);
        check_peer_name(certificate.ok_or_else(|| io::Error::other("no certificate"))?)
            .map_err(io::Error::other)?;
        Ok(secured(stream))
    }

    pub async fn connect<S: Io>(&self, stream: S) -> io::Result<Stream<S>> {
        connect(self.0.current().1, PEER_NAME, stream).await
    }
}

impl std::fmt::Debug for PeerTls {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("PeerTls")
    }
}

/// Whom to trust when calling a server. By default, those that the system trusts.
#[derive(Clone, Default)]
pub struct Trust(Option<Arc<ClientConfig>>);

impl Trust {
    /// Trusts only the CAs in the file, if one is given.
    pub fn new(authority: Option<&Path>) -> Result<Self, TlsError> {
        Ok(Self(
            authority
                .map(|path| roots_of(&read(path)?))
                .transpose()?
                .map(client_config),
        ))
    }

    pub async fn connect<S: Io>(&self, host: &str, stream: S) -> io::Result<Stream<S>> {
        static SYSTEM: OnceLock<Arc<ClientConfig>> = OnceLock::new();
        let of_system = || {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            client_config(roots)
        };
        connect(
            self.0
                .as_ref()
                .unwrap_or_else(|| SYSTEM.get_or_init(of_system))
                .clone(),
            host,
            stream,
        )
        .await
    }
}

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but the alternative needs a far longer C build"
)]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn server_builder() -> ConfigBuilder<ServerConfig, WantsVerifier> {
    ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("ring has them")
}

fn client_builder() -> ConfigBuilder<ClientConfig, WantsVerifier> {
    ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("ring has them")
}

fn client_config(roots: RootCertStore) -> Arc<ClientConfig> {
    Arc::new(
        client_builder()
            .with_root_certificates(roots)
            .with_no_client_auth(),
    )
}

fn roots_of(file: &files::Contents) -> Result<RootCertStore, TlsError> {
    let mut roots = RootCertStore::empty();
    parse_certificates(file)?
        .into_iter()
        .try_for_each(|root| roots.add(root))
        .map_err(|error| file.unusable(error))?;
    Ok(roots)
}

fn check_peer_name(
    certificate: &rustls::pki_types::CertificateDer<'_>,
) -> Result<(), rustls::Error> {
    let name = ServerName::try_from(PEER_NAME).expect("a valid name");
    rustls::client::verify_server_name(&ParsedCertificate::try_from(certificate)?, &name)
}

async fn connect<S: Io>(config: Arc<ClientConfig>, host: &str, stream: S) -> io::Result<Stream<S>> {
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    Ok(secured(
        timeout(
            HANDSHAKE_TIME_MAX,
            TlsConnector::from(config).connect(name, stream),
        )
        .await??,
    ))
}

fn secured<S>(stream: impl Into<TlsStream<S>>) -> Stream<S> {
    Either::Right(Box::new(stream.into()))
}
