//! Starts a node, its API and its notifier, and waits for a signal or a failure.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Error, anyhow, ensure};
use quorate_auth::Authenticator;
use quorate_cluster::{Failure, Node};
use quorate_http::{Port, Protocol, Security};
use quorate_notify::Notifier;
use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::mistake::{self, Mistake};
use super::reload::Reloader;
use super::settings::ServeSettings;
use super::shutdown::Shutdown;
use super::tasks::Tasks;
use super::{logging, security};
use crate::open_files::raise_file_limit;
use crate::signals::StopSignals;
use crate::version;

const LISTEN_BACKLOG: u32 = 4096;

pub async fn run(mut settings: ServeSettings) -> anyhow::Result<()> {
    // A signal that comes once the files have been read must not be lost.
    let hangups = signal(SignalKind::hangup())?;
    let _log = logging::start(&settings.log);

    // What a wrong setting can break comes first, before anything is written.
    let peer_listen = settings.cluster.peer_listen().map_err(mistake::of_lookup)?;
    let Checked {
        security,
        notifier,
        config,
        reloader,
    } = check(&settings, peer_listen).map_err(Mistake)?;
    let listener = bind(settings.listen, "--listen")?;
    let peer_listener = match peer_listen {
        Some(address) => Some(bind(address, "--peer-listen")?),
        None => None,
    };

    security::warn_of_dates(security.tls.as_ref(), config.peer_tls.as_ref());
    let mut tasks = Tasks::default();
    tasks.spawn("reads files again on SIGHUP", reloader.run(hangups));
    let signals = StopSignals::listen()?;
    let files = raise_file_limit();
    version::register_metric()?;

    let node_id = config.node_id;
    let peer_address = config.peers[&node_id].clone();
    let request_timeout = config.request_timeout;
    let explain = |failure: &Failure| anyhow!(failure.explain(node_id, &peer_address));
    let node = Node::start(config, peer_listener)
        .await
        .map_err(|failure| mistake::of_start(&failure, &settings.data_dir, explain(&failure)))?;
    log_serving(&settings, &security, listener.local_addr()?);

    if files.connections < settings.api.http.max_connections {
        tracing::info!(
            connections_max = files.connections,
            "the limit on open files allows fewer connections than --max-connections"
        );
        settings.api.http.max_connections = files.connections;
    }

    let post_bytes_max = settings.api.limits.max_post_bytes as usize;
    let notifier = notifier.with_limits(post_bytes_max, files.notifier);
    tasks.spawn(
        "notifies subscribers",
        quorate_notify::run(node.clone(), notifier),
    );

    let authenticator = security.authenticator.as_ref();
    if let Some(keystone) = authenticator.and_then(Authenticator::keystone) {
        tasks.spawn(
            "deletes ended trusts",
            quorate_auth::delete_ended_trusts(node.clone(), keystone.clone()),
        );
    }

    let stop_api = CancellationToken::new();
    let port = Arc::new(Port::new(
        node.clone(),
        settings.api.http.clone(),
        settings.api.for_service(),
        security,
        stop_api.clone(),
    ));
    let protocols = protocols(&port, settings.api, &settings.sqs);
    let api = quorate_http::serve(listener, port, protocols);
    let api_ended = tasks.spawn_until("serves the API", stop_api.clone(), api);

    let shutdown = Shutdown {
        delay: settings
            .cluster
            .shutdown_delay_ms
            .map(Duration::from_millis),
        drain_time_max: 2 * request_timeout,
        stop_api,
        api_ended,
    };
    tokio::select! {
        failure = node.failure() => Err(explain(&failure)),
        failure = tasks.failure() => Err(anyhow!(failure)),
        cause = quorate_tls::reload_failure() => {
            Err(anyhow!("the task that reloads TLS certificates failed: {cause}"))
        }
        () = shutdown.on_signal(&node, signals) => Ok(()),
    }
}

/// What is made from the settings and the files that they name.
struct Checked {
    security: Security,
    notifier: Notifier,
    config: quorate_cluster::Config,
    reloader: Reloader,
}

/// Every error here is a mistake in the settings.
fn check(settings: &ServeSettings, peer_listen: Option<SocketAddr>) -> anyhow::Result<Checked> {
    settings.api.check().map_err(Error::msg)?;
    ensure!(
        !peer_listen.is_some_and(|peers| overlap(peers, settings.listen)),
        "the API and the peers cannot share port {}; change --listen, or --peer-listen and --peers",
        settings.listen.port()
    );

    let security = security::for_api(settings.listen, &settings.auth, &settings.tls)?;
    let notifier = new_notifier(settings, &security)?;
    Ok(Checked {
        config: settings.cluster_config(peer_listen)?,
        reloader: Reloader::new(settings, &security, &notifier),
        security,
        notifier,
    })
}

/// Whether listening on one keeps a process from listening on the other.
fn overlap(first: SocketAddr, second: SocketAddr) -> bool {
    let covers = |wide: SocketAddr, narrow: SocketAddr| {
        wide.ip().is_unspecified() && (wide.is_ipv6() || narrow.is_ipv4())
    };
    first.port() == second.port()
        && first.port() != 0
        && (first.ip() == second.ip() || covers(first, second) || covers(second, first))
}

/// In the order in which they are offered a request.
fn protocols(
    port: &Arc<Port>,
    api: quorate_rest::Settings,
    sqs: &quorate_sqs::Settings,
) -> Vec<Protocol> {
    let public_url = api
        .subscriptions
        .public_url
        .as_ref()
        .map(ToString::to_string);
    let rest = quorate_rest::protocol(port.clone(), api);
    if sqs.no_sqs {
        return vec![rest];
    }
    let sqs = quorate_sqs::protocol(port.clone(), public_url, rest.router.clone());
    vec![sqs, rest]
}

fn new_notifier(settings: &ServeSettings, security: &Security) -> anyhow::Result<Notifier> {
    let authenticator = security.authenticator.as_ref();
    let keystone = authenticator.and_then(Authenticator::keystone).cloned();
    let keyring = security.keyring.clone();
    Notifier::new(&settings.api.subscriptions, keyring, keystone).map_err(Error::msg)
}

/// `flag` is the setting that an error names.
fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    let listen = || {
        let socket = match address {
            SocketAddr::V4(_) => TcpSocket::new_v4()?,
            SocketAddr::V6(_) => TcpSocket::new_v6()?,
        };
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(LISTEN_BACKLOG)
    };
    listen()
        .map_err(|error| mistake::of_bind(error, format!("cannot listen on {address} ({flag})")))
}

fn log_serving(settings: &ServeSettings, security: &Security, address: SocketAddr) {
    let scheme = match security.tls {
        Some(_) => "https",
        None => "http",
    };
    let authentication = match security.authenticator {
        Some(_) => "on",
        None => "off",
    };
    tracing::info!(
        node = settings.cluster.node_id,
        url = %format_args!("{scheme}://{address}"),
        %authentication,
        data_dir = ?settings.data_dir,
        release = version::RELEASE,
        commit = version::COMMIT,
        "serving"
    );
}
