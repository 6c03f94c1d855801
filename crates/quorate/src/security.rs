//! Loads a node's credentials, and keeps a node without any off the network.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Error, ensure};
use clap::Args;
use quorate_auth::signing::Signer;
use quorate_auth::{Authenticator, Keyring};
use quorate_rest::Security;
use quorate_tls::{ApiTls, PeerTls};

#[derive(Debug, Args)]
#[command(next_help_heading = "TLS")]
pub struct TlsSettings {
    /// Serve the API over HTTPS with this certificate chain. TLS files are read again when they
    /// change
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// The cluster's CA, from `quorate certs`; turns on mutual TLS between nodes
    #[arg(long, value_name = "FILE")]
    peer_ca: Option<PathBuf>,
    /// This node's certificate from that CA
    #[arg(long, value_name = "FILE")]
    peer_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    peer_key: Option<PathBuf>,
    /// Open a peer port other than on loopback without TLS
    #[arg(long)]
    allow_unauthenticated_peers: bool,
}

fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

pub fn for_api(
    listen: SocketAddr,
    auth: &quorate_auth::Settings,
    tls: &TlsSettings,
) -> anyhow::Result<Security> {
    ensure!(
        auth.is_on() || auth.allow_unauthenticated || is_loopback(listen),
        "--listen {listen} would let anyone on the network use every queue. To turn authentication on, run \
         `quorate secret > admin.token` and add --admin-token-file admin.token, or use --keystone-url. \
         To go without on purpose, add --allow-unauthenticated"
    );
    let tls = match (&tls.tls_cert, &tls.tls_key) {
        (None, None) => None,
        (certificate, key) => {
            let (certificate, key) = certificate
                .clone()
                .zip(key.clone())
                .context("--tls-cert and --tls-key go together")?;
            Some(ApiTls::load(certificate, key)?)
        }
    };
    let keyring = Keyring::load(auth.encryption_key_file.as_deref()).map_err(Error::msg)?;
    Ok(Security {
        authenticator: Authenticator::new(auth).map_err(Error::msg)?,
        signer: Signer::new(auth.signing_key_file.as_deref(), &keyring)
            .map_err(Error::msg)?
            .into(),
        keyring: keyring.into(),
        tls,
        is_on_loopback: is_loopback(listen),
    })
}

pub fn for_peers(listen: Option<SocketAddr>, tls: &TlsSettings) -> anyhow::Result<Option<PeerTls>> {
    match (
        tls.peer_ca.clone(),
        tls.peer_cert.clone(),
        tls.peer_key.clone(),
    ) {
        (Some(authority), Some(certificate), Some(key)) => {
            Ok(Some(PeerTls::load(authority, certificate, key)?))
        }
        (None, None, None) => match listen
            .filter(|&listen| !is_loopback(listen) && !tls.allow_unauthenticated_peers)
        {
            None => Ok(None),
            Some(listen) => Err(Error::msg(format!(
                "a peer port on {listen} would let anyone on the network act as a node. Run `quorate certs 1 2 3` and add \
                 --peer-ca, --peer-cert and --peer-key. To go without on purpose, add --allow-unauthenticated-peers"
            ))),
        },
        _ => Err(Error::msg(
            "--peer-ca, --peer-cert and --peer-key go together",
        )),
    }
}
