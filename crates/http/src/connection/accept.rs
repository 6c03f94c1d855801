//! Accepts connections, and holds their number within the limit.

use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::TaskTracker;

use super::lifetime::Connection;
use super::server::{Protocol, Server};
use crate::capacity::spare_connections;
use crate::port::Port;

/// Telling every connection of the pressure wakes them all, so it is done no more often than this.
const PRESSURE_INTERVAL: Duration = Duration::from_millis(100);
const SPARE_PRESSURE_INTERVAL: Duration = Duration::from_millis(10);
/// After a failure to accept, which mostly means that the process is out of files.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Serves until the port is stopped and the requests in flight are answered. A request goes to the
/// first of `protocols` that recognises it.
pub async fn serve(listener: TcpListener, port: Arc<Port>, protocols: Vec<Protocol>) {
    let stop = port.stop.clone();
    let mut acceptor = Acceptor {
        permits: Arc::new(Semaphore::new(port.settings.max_connections as usize)),
        spare_permits: Arc::new(Semaphore::new(spare_connections(&port.settings))),
        next_pressure: Instant::now(),
        server: Arc::new(Server::new(port, protocols)),
    };

    let connections = TaskTracker::new();
    stop.run_until_cancelled(acceptor.run(&listener, &connections))
        .await;
    drop(listener);

    connections.close();
    connections.wait().await;
}

struct Acceptor {
    server: Arc<Server>,
    permits: Arc<Semaphore>,
    spare_permits: Arc<Semaphore>,
    next_pressure: Instant,
}

impl Acceptor {
    async fn run(&mut self, listener: &TcpListener, connections: &TaskTracker) {
        loop {
            let (stream, remote) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    self.server
                        .port
                        .capacity
                        .connection_pressure
                        .notify_waiters();
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };

            let (permit, is_spare) = self.take_permit().await;
            let connection = Connection::new(self.server.clone(), remote.ip(), is_spare);
            connections.spawn(async move {
                connection.run(stream).await;
                drop(permit);
            });
        }
    }

    /// A permit for one connection, and whether that is a spare one.
    async fn take_permit(&mut self) -> (OwnedSemaphorePermit, bool) {
        loop {
            if let Ok(permit) = self.permits.clone().try_acquire_owned() {
                return (permit, false);
            }
            if Instant::now() >= self.next_pressure {
                self.server
                    .port
                    .capacity
                    .connection_pressure
                    .notify_waiters();
                self.next_pressure = Instant::now() + PRESSURE_INTERVAL;
            }

            let spare = self.spare_permits.clone().acquire_owned();
            match timeout(SPARE_PRESSURE_INTERVAL, spare).await {
                Ok(Ok(permit)) => return (permit, true),
                _ => self.server.spare_pressure.notify_waiters(),
            }
        }
    }
}
