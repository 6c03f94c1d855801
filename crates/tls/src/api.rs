//! TLS on the API port.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::{RootCertStore, ServerConfig};

use crate::chain::Chain;
use crate::files::{PemFile, TlsError};
use crate::handshake::{self, Io, Stream};
use crate::reload::{FromFiles, Reloading};
use crate::roots::SYSTEM_ROOTS;

/// The API port's certificate.
#[derive(Clone)]
pub struct ApiTls(Reloading<Config>);

#[derive(Clone)]
struct Config {
    server: Arc<ServerConfig>,
    chain: Chain,
    cluster_roots: Option<RootCertStore>,
}

impl ApiTls {
    /// Watches the files from then on, so it needs a runtime.
    pub fn load(certificate: PathBuf, key: PathBuf) -> Result<Self, TlsError> {
        Self::load_in_cluster(certificate, key, None)
    }

    /// The same, but a certificate of the cluster's CA may follow that file to a new CA.
    pub fn load_in_cluster(
        certificate: PathBuf,
        key: PathBuf,
        cluster_authority: Option<PathBuf>,
    ) -> Result<Self, TlsError> {
        let paths = [certificate, key].into_iter().chain(cluster_authority);
        Reloading::watch(paths.collect()).map(Self)
    }

    /// Fails if the certificate in use has expired, or is not valid yet.
    pub fn check_dates(&self) -> Result<(), TlsError> {
        self.0.get(|config| config.chain.check_dates())
    }

    /// Makes the server's side of the handshake, offering HTTP/2 and HTTP/1.1.
    pub async fn accept<S: Io>(&self, stream: S) -> io::Result<Stream<S>> {
        let config = self.0.get(|config| config.server.clone());
        let stream = handshake::accept(config, stream).await?;
        Ok(handshake::secured(stream))
    }
}

impl FromFiles for Config {
    fn build(files: &[PemFile]) -> Result<Self, TlsError> {
        let [certificate, key, cluster_authority @ ..] = files else {
            unreachable!("there are two paths or three");
        };
        let chain = Chain::parse(certificate)?;
        let mut server = handshake::server_builder()
            .with_no_client_auth()
            .with_single_cert(chain.to_der(), key.private_key()?)
            .map_err(|error| key.unusable_with(certificate, error))?;
        server.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];

        let cluster_roots = cluster_authority.first().map(PemFile::root_store);
        Ok(Self {
            server: Arc::new(server),
            cluster_roots: cluster_roots.transpose()?,
            chain,
        })
    }

    fn check_replaces(&self, old: &Self) -> Result<(), TlsError> {
        self.chain.check_dates()?;
        // Keeping a certificate that has expired would help no client.
        if self.is_trusted_like(old) || old.chain.check_dates().is_err() {
            return Ok(());
        }
        Err(self.chain.unusable(
            "it is from another CA than the certificate in use, so clients may refuse it; \
             to change the CA on purpose, restart the node",
        ))
    }

    fn on_use(&self) {
        self.chain.report_expiry("api");
    }
}

impl Config {
    /// The node is not told which CAs its clients trust, so it goes by the old certificate.
    fn is_trusted_like(&self, old: &Self) -> bool {
        let chains = [&self.chain, &old.chain];
        let vouch_for_both =
            |roots: &RootCertStore| chains.iter().all(|it| it.verify(roots).is_ok());
        let mut cluster_roots = self.cluster_roots.iter().chain(&old.cluster_roots);
        // Such a certificate has no CA, and cannot be renewed in any other way.
        let are_self_signed = chains.iter().all(|it| it.leaf().is_self_issued());

        self.chain.shares_authority_with(&old.chain)
            || are_self_signed
            || cluster_roots.any(vouch_for_both)
            || vouch_for_both(&SYSTEM_ROOTS)
    }
}
