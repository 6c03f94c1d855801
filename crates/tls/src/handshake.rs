//! The cryptography that all TLS here uses, and handshakes with a time limit.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ConfigBuilder, ServerConfig, WantsVerifier};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream, server};
use tokio_util::either::Either;

const HANDSHAKE_TIME_MAX: Duration = Duration::from_secs(5);

/// A connection without TLS (`Left`) or with it (`Right`).
pub type Stream<S> = Either<S, Box<TlsStream<S>>>;

/// A connection that TLS can run over.
pub trait Io: AsyncRead + AsyncWrite + Unpin {}

impl<S: AsyncRead + AsyncWrite + Unpin> Io for S {}

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but the alternative needs a far longer C build"
)]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub(crate) fn server_builder() -> ConfigBuilder<ServerConfig, WantsVerifier> {
    ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("ring has them")
}

pub(crate) fn client_builder() -> ConfigBuilder<ClientConfig, WantsVerifier> {
    ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("ring has them")
}

pub(crate) async fn accept<S: Io>(
    config: Arc<ServerConfig>,
    stream: S,
) -> io::Result<server::TlsStream<S>> {
    timeout(HANDSHAKE_TIME_MAX, TlsAcceptor::from(config).accept(stream)).await?
}

/// The server's certificate must be for `host`.
pub(crate) async fn connect<S: Io>(
    config: Arc<ClientConfig>,
    host: &str,
    stream: S,
) -> io::Result<Stream<S>> {
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    let connector = TlsConnector::from(config);
    let stream = timeout(HANDSHAKE_TIME_MAX, connector.connect(name, stream)).await??;
    Ok(secured(stream))
}

pub(crate) fn secured<S>(stream: impl Into<TlsStream<S>>) -> Stream<S> {
    Either::Right(Box::new(stream.into()))
}
