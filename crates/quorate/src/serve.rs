//! `quorate serve`: starts a node and its API, and stops them in order.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, anyhow};
use quorate_auth::Authenticator;
use quorate_cluster::{Failure, Node};
use quorate_notify::Courier;
use tokio::net::{TcpListener, TcpSocket};
use tokio_util::sync::CancellationToken;

use crate::open_files::{FileShares, raise_file_limit};
use crate::serve_settings::ServeSettings;
use crate::signals::StopSignals;
use crate::tasks::Tasks;
use crate::{logging, security};

/// Time for a load balancer to see /readyz fail.
const SHUTDOWN_DELAY_IN_CLUSTER_MS: u64 = 1500;
const LISTEN_BACKLOG: u32 = 4096;

pub async fn run(mut settings: ServeSettings) -> anyhow::Result<()> {
    settings.api.check().map_err(|problem| anyhow!(problem))?;
    let security = security::for_api(settings.listen, &settings.auth, &settings.tls)?;
    let keystone = security
        .authenticator
        .as_ref()
        .and_then(Authenticator::keystone)
        .cloned();
    let courier = Courier::new(
        &settings.api.subscriptions,
        security.keyring.clone(),
        keystone,
    )
    .map_err(anyhow::Error::msg)?;
    let config = settings.cluster_config()?;
    let listener = bind(settings.listen, "--listen")?;
    let peer_listener = settings
        .cluster
        .peer_listen()?
        .map(|address| bind(address, "--peer-listen"))
        .transpose()?;
    let _log = logging::start(&settings.log);
    let mut signals = StopSignals::listen()?;
    let FileShares {
        connections: connections_max,
        notifier: notifier_files,
    } = raise_file_limit();
    let courier = courier.within(settings.api.limits.max_post_bytes as usize, notifier_files);

    let (node_id, address, request_timeout) = (
        config.node_id,
        config.peers[&config.node_id].clone(),
        config.request_timeout,
    );
    let explain = |failure: &Failure| anyhow!(failure.explain(node_id, &address));
    let node = Node::start(config, peer_listener)
        .await
        .map_err(|failure| explain(&failure))?;
    let url = format!(
        "http{}://{}",
        if security.tls.is_some() { "s" } else { "" },
        listener.local_addr()?
    );
    let authentication = if security.authenticator.is_some() {
        "on"
    } else {
        "off"
    };
    tracing::info!(node = node_id, %url, %authentication, data_dir = ?settings.data_dir, release = env!("CARGO_PKG_VERSION"), "serving");
    if connections_max < settings.api.http.max_connections {
        tracing::info!(
            connections_max,
            "the limit on open files allows fewer connections than --max-connections"
        );
        settings.api.http.max_connections = connections_max;
    }

    let mut tasks = Tasks::default();
    tasks.spawn(
        "notifies subscribers",
        quorate_notify::run(node.clone(), courier),
    );
    let stop_api = CancellationToken::new();
    let api = quorate_rest::serve(
        listener,
        node.clone(),
        settings.api,
        security,
        stop_api.clone(),
    );
    let api_ended = tasks.spawn_until("serves the API", stop_api.clone(), api);

    let until_stopped = async {
        signals.next().await;
        tracing::info!("stopping; a second signal stops at once");
        let by_default = if node.status().nodes.len() > 1 {
            SHUTDOWN_DELAY_IN_CLUSTER_MS
        } else {
            0
        };
        let delay = Duration::from_millis(settings.cluster.shutdown_delay_ms.unwrap_or(by_default));
        tokio::select! {
            () = stop_in_order(&node, delay, stop_api, api_ended, 2 * request_timeout) => tracing::info!("stopped"),
            () = signals.next() => {}
        }
    };
    tokio::select! {
        failure = node.failure() => Err(explain(&failure)),
        failure = tasks.failure() => Err(anyhow!(failure)),
        cause = quorate_tls::reload_failure() => Err(anyhow!("the task that reloads TLS certificates failed: {cause}")),
        () = until_stopped => Ok(()),
    }
}

async fn stop_in_order(
    node: &Node,
    delay: Duration,
    stop_api: CancellationToken,
    api_ended: CancellationToken,
    patience: Duration,
) {
    tokio::join!(node.begin_stop(), tokio::time::sleep(delay));
    stop_api.cancel();
    if tokio::time::timeout(patience, api_ended.cancelled())
        .await
        .is_err()
    {
        tracing::warn!("some clients did not finish in time");
    }
    node.finish_stop().await;
}

fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(LISTEN_BACKLOG)
    };
    listen().with_context(|| format!("cannot listen on {address} ({flag})"))
}
