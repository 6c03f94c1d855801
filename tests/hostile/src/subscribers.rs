//! The webhooks that the loads subscribe.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::http::{Connection, Request};

/// Longer than a node waits for a subscriber.
const HANG_TIME: Duration = Duration::from_secs(15);

#[derive(Clone, Copy)]
pub enum Behaviour {
    Answers,
    /// Accepts a connection, and neither reads nor answers.
    Hangs,
}

/// One port, which any number of subscriptions can name with paths of their own.
pub struct Subscriber {
    address: SocketAddr,
    /// The notifications that it has answered, or the connections that it has left hanging.
    calls: watch::Receiver<u64>,
}

impl Subscriber {
    /// Serves until `tasks` is dropped.
    pub fn listen(address: IpAddr, behaviour: Behaviour, tasks: &mut JoinSet<()>) -> Result<Self> {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket
            .bind((address, 0).into())
            .with_context(|| format!("a subscriber cannot listen on {address}"))?;
        let listener = socket.listen(4096)?;
        let address = listener.local_addr()?;

        let (counter, calls) = watch::channel(0);
        tasks.spawn(serve(listener, behaviour, counter));
        Ok(Self { address, calls })
    }

    /// The request that makes a queue's subscription of this number. `options` is JSON.
    pub fn subscription(
        &self,
        project: &str,
        queue: &str,
        number: usize,
        options: &str,
    ) -> Request {
        let body = format!(
            r#"{{"subscriber":"http://{}/{number}","options":{options}}}"#,
            self.address
        );
        let line = format!("POST /v2/queues/{queue}/subscriptions");
        Request::new("subscribe", project, &line, 201).body(body)
    }

    pub fn calls(&self) -> u64 {
        *self.calls.borrow()
    }

    /// Waits until there have been more calls than `count`.
    pub async fn called_more_than(&self, count: u64, patience: Duration) -> Result<()> {
        let mut calls = self.calls.clone();
        let called = timeout(patience, calls.wait_for(|&calls| calls > count)).await;
        called
            .with_context(|| format!("a subscriber waited {patience:?} for a notification"))??;
        Ok(())
    }
}

async fn serve(listener: TcpListener, behaviour: Behaviour, calls: watch::Sender<u64>) {
    let mut connections = JoinSet::new();
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                drop(connections.spawn(serve_connection(stream, behaviour, calls.clone())))
            }
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
        while connections.try_join_next().is_some() {}
    }
}

async fn serve_connection(stream: TcpStream, behaviour: Behaviour, calls: watch::Sender<u64>) {
    match behaviour {
        Behaviour::Answers => {
            let mut connection = Connection::new(stream);
            while connection.answer().await.is_ok() {
                calls.send_modify(|calls| *calls += 1);
            }
        }
        Behaviour::Hangs => {
            calls.send_modify(|calls| *calls += 1);
            sleep(HANG_TIME).await;
        }
    }
}
