//! One client of one node, which judges every reply.

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use tokio::time::{sleep, timeout};

use crate::http::{Connection, Reply, Request};
use crate::tally::{Outcome, Tally};

/// What a proxy takes with its default settings.
const REPLY_HEAD_BYTES_MAX: usize = 4096;

pub struct Session<'a> {
    /// Its place among the load's clients, which also picks its node.
    pub number: usize,
    node: SocketAddr,
    /// A request that takes this long has hung.
    patience: Duration,
    tally: &'a RefCell<Tally>,
    connection: Option<Connection>,
}

impl<'a> Session<'a> {
    pub fn new(
        number: usize,
        node: SocketAddr,
        patience: Duration,
        tally: &'a RefCell<Tally>,
    ) -> Self {
        Self {
            number,
            node,
            patience,
            tally,
            connection: None,
        }
    }

    /// Sends the request once, and counts the outcome. Gives any reply that the request may get,
    /// even a refusal.
    pub async fn send(&mut self, request: &Request) -> Option<Reply> {
        let patience = self.patience;
        let (outcome, reply) = match timeout(patience, self.exchange(request)).await {
            Ok(Ok(reply)) => (judge(request, &reply), Some(reply)),
            Ok(Err(_)) if request.may_be_cut_off => (Outcome::Refused, None),
            Ok(Err(error)) => (Outcome::wrong("no reply", error), None),
            Err(_) => (
                Outcome::wrong("a hang", format!("no reply in {patience:?}")),
                None,
            ),
        };
        let is_wrong = matches!(outcome, Outcome::Wrong { .. });
        self.tally.borrow_mut().count(request.kind, outcome);

        if let Some(bytes) = reply.as_ref().map(|reply| reply.head.bytes())
            && bytes > REPLY_HEAD_BYTES_MAX
        {
            let outcome = Outcome::wrong("long headers", format!("{bytes} bytes"));
            self.tally.borrow_mut().count(request.kind, outcome);
        }
        reply.filter(|_| !is_wrong)
    }

    /// Gives the reply if the request is served, and otherwise pauses.
    pub async fn attempt(&mut self, request: &Request) -> Option<Reply> {
        let reply = self.send(request).await;
        let reply = reply.filter(|reply| reply.status == request.served);
        if reply.is_none() {
            back_off().await;
        }
        reply
    }

    /// Repeats the request while it gets 503.
    pub async fn send_retrying(&mut self, request: &Request) -> Result<Reply> {
        let started = Instant::now();
        loop {
            match self.send(request).await {
                None => bail!("gave up on a failed {}", request.kind),
                Some(reply) if reply.status != 503 => return Ok(reply),
                Some(reply) if started.elapsed() > self.patience => {
                    bail!(
                        "a {} got 503 for {:?}: {:.200}",
                        request.kind,
                        self.patience,
                        reply.text
                    )
                }
                Some(_) => back_off().await,
            }
        }
    }

    async fn exchange(&mut self, request: &Request) -> io::Result<Reply> {
        // A node may close a connection between requests, so only a new one can be said to fail.
        if let Some(connection) = self.connection.take()
            && let Ok(reply) = self.exchange_on(connection, request).await
        {
            return Ok(reply);
        }

        let connection = Connection::open(self.node).await?;
        self.exchange_on(connection, request).await
    }

    async fn exchange_on(
        &mut self,
        mut connection: Connection,
        request: &Request,
    ) -> io::Result<Reply> {
        let reply = connection.exchange(request).await?;
        if reply.is_whole && reply.head.header("connection") != Some("close") {
            self.connection = Some(connection);
        }
        Ok(reply)
    }
}

fn judge(request: &Request, reply: &Reply) -> Outcome {
    let is_proper_503 = reply.status == 503 && reply.head.header("retry-after").is_some();

    if !reply.is_whole && !request.may_be_cut_off {
        Outcome::wrong("half a reply", reply.status)
    } else if reply.status == request.served {
        Outcome::Served
    } else if is_proper_503 || request.refusals.contains(&reply.status) {
        Outcome::Refused
    } else {
        Outcome::wrong(
            format!("status {}", reply.status),
            format!("{:.200}", reply.text),
        )
    }
}

/// Less than `Retry-After` asks, but enough that refused clients leave the nodes some CPU time.
async fn back_off() {
    sleep(Duration::from_millis(rand::random_range(250..750))).await;
}
