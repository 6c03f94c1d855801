//! Stops a node in an order that its clients do not notice.

use std::time::Duration;

use quorate_cluster::Node;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::signals::StopSignals;

/// Time for a load balancer to see /readyz fail.
const DELAY_IN_CLUSTER: Duration = Duration::from_millis(1500);

pub struct Shutdown {
    /// How long to go on serving after /readyz fails, if the operator has said.
    pub delay: Option<Duration>,
    /// How long the requests under way then have to finish.
    pub drain_time_max: Duration,
    pub stop_api: CancellationToken,
    pub api_ended: CancellationToken,
}

impl Shutdown {
    /// Waits for a signal and stops the node. A second signal ends this at once.
    pub async fn on_signal(self, node: &Node, mut signals: StopSignals) {
        signals.next().await;
        tracing::info!("stopping; a second signal stops at once");

        tokio::select! {
            () = self.stop_in_order(node) => tracing::info!("stopped"),
            () = signals.next() => {}
        }
    }

    async fn stop_in_order(self, node: &Node) {
        let is_in_cluster = node.status().nodes.len() > 1;
        let default_delay = if is_in_cluster {
            DELAY_IN_CLUSTER
        } else {
            Duration::ZERO
        };
        tokio::join!(
            node.begin_stop(),
            sleep(self.delay.unwrap_or(default_delay))
        );

        self.stop_api.cancel();
        let drained = timeout(self.drain_time_max, self.api_ended.cancelled()).await;
        if drained.is_err() {
            tracing::warn!("some clients did not finish in time");
        }

        node.finish_stop().await;
    }
}
