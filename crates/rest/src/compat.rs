//! Paths that a release exported, whose items live in the `http` and `service` crates.

use std::sync::Arc;

use quorate_cluster::Node;
use quorate_http::Port;
pub use quorate_http::text::{decode as decode_text, line_and_column};
pub use quorate_http::{HttpSettings, Security};
pub use quorate_service::Limits;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::protocol::protocol;
use crate::settings::Settings;

/// Serves REST alone, until `stop` is cancelled and the requests in flight are answered.
pub async fn serve(
    listener: TcpListener,
    node: Node,
    settings: Settings,
    security: Security,
    stop: CancellationToken,
) {
    let port = Port::new(
        node,
        settings.http.clone(),
        settings.for_service(),
        security,
        stop,
    );
    let port = Arc::new(port);
    let rest = protocol(port.clone(), settings);
    quorate_http::serve(listener, port, vec![rest]).await;
}
