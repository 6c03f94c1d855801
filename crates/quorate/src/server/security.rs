//! Loads a node's credentials, and keeps a node without any off the network.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Error, bail, ensure};
use clap::Args;
use quorate_auth::signing::Signer;
use quorate_auth::{Authenticator, Keyring};
use quorate_http::Security;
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

/// Refuses to serve the network without authentication, unless that is asked for.
pub fn for_api(
    listen: SocketAddr,
    auth: &quorate_auth::Settings,
    tls: &TlsSettings,
) -> anyhow::Result<Security> {
    ensure!(
        auth.is_on() || auth.allow_unauthenticated || is_loopback(listen),
        "--listen {listen} would let anyone on the network use every queue. \
         To turn authentication on, run `quorate secret > admin.token` and add \
         --admin-token-file admin.token, or use --keystone-url. \
         To go without on purpose, add --allow-unauthenticated"
    );

    let tls = match (&tls.tls_cert, &tls.tls_key) {
        (Some(certificate), Some(key)) => {
            let peer_ca = tls.peer_ca.clone();
            Some(ApiTls::load_in_cluster(
                certificate.clone(),
                key.clone(),
                peer_ca,
            )?)
        }
        (None, None) => None,
        _ => bail!("--tls-cert and --tls-key go together"),
    };
    let keyring = Keyring::load(auth.encryption_key_file.as_deref()).map_err(Error::msg)?;
    let authenticator = Authenticator::new(auth).map_err(Error::msg)?;
    let signer = Signer::new(auth.signing_key_file.as_deref(), &keyring).map_err(Error::msg)?;

    Ok(Security {
        authenticator,
        signer: signer.into(),
        keyring: keyring.into(),
        tls,
        is_on_loopback: is_loopback(listen),
    })
}

/// Bad dates do not stop a node: its clock may be wrong, and its other port may be needed.
pub fn warn_of_dates(api: Option<&ApiTls>, peers: Option<&PeerTls>) {
    let checks = [
        api.map(ApiTls::check_dates),
        peers.map(PeerTls::check_dates),
    ];
    for error in checks.into_iter().flatten().filter_map(Result::err) {
        tracing::warn!(%error, "TLS connections will fail until the certificate is replaced");
    }
}

/// Refuses to open a peer port to the network without TLS, unless that is asked for.
pub fn for_peers(listen: Option<SocketAddr>, tls: &TlsSettings) -> anyhow::Result<Option<PeerTls>> {
    match (&tls.peer_ca, &tls.peer_cert, &tls.peer_key) {
        (Some(authority), Some(certificate), Some(key)) => {
            let peer_tls = PeerTls::load(authority.clone(), certificate.clone(), key.clone())?;
            peer_tls.check_authority()?;
            return Ok(Some(peer_tls));
        }
        (None, None, None) => {}
        _ => bail!("--peer-ca, --peer-cert and --peer-key go together"),
    }

    if let Some(listen) = listen {
        ensure!(
            is_loopback(listen) || tls.allow_unauthenticated_peers,
            "a peer port on {listen} would let anyone on the network act as a node. \
             Run `quorate certs 1 2 3` and add --peer-ca, --peer-cert and --peer-key. \
             To go without on purpose, add --allow-unauthenticated-peers"
        );
    }
    Ok(None)
}
