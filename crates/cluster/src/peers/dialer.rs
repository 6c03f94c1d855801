//! Connections to other nodes.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use quorate_tls::{PeerTls, Stream};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Status};

use super::identity::ClusterIdentity;
use super::protocol::{KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, MESSAGE_BYTES_MAX, WINDOW_BYTES};
use super::table::PeerTable;
use crate::proto::peer_client::PeerClient;
use crate::proto::{Member, ProbeRequest, Report};

const CONNECT_TIMEOUT_MIN: Duration = Duration::from_secs(1);
/// Probing waits for the slowest member, and the clock must be read every few seconds.
const PROBE_TIMEOUT: RangeInclusive<Duration> = Duration::from_millis(600)..=Duration::from_secs(2);
const SHARED_CONNECTIONS_MAX: usize = 64;

pub(crate) type Client = PeerClient<Channel>;

/// Makes the clients through which this node calls the others.
pub(crate) struct Dialer {
    tls: Option<PeerTls>,
    connect_timeout: Duration,
    probe_timeout: Duration,
    /// By address, each with the time when it was made.
    shared: Mutex<HashMap<String, (Client, Instant)>>,
    pub peers: PeerTable,
}

impl Dialer {
    /// Its timeouts grow with the election timeout, so that one setting suits a cluster to long
    /// distances.
    pub fn new(tls: Option<PeerTls>, election_timeout: Duration) -> Self {
        Self {
            tls,
            connect_timeout: (election_timeout * 4 / 3).max(CONNECT_TIMEOUT_MIN),
            probe_timeout: (election_timeout * 4 / 5)
                .clamp(*PROBE_TIMEOUT.start(), *PROBE_TIMEOUT.end()),
            shared: Mutex::default(),
            peers: PeerTable::default(),
        }
    }

    /// Addresses a message to a member, in the protocol that it speaks.
    pub fn request<T>(&self, from: ClusterIdentity, to: &Member, message: T) -> Request<T> {
        from.request(to, self.peers.protocol(to), message)
    }

    /// A client with a connection of its own. It connects on first use, and after each break,
    /// resolving the name each time.
    pub fn dedicated(&self, address: &str) -> Result<Client, Status> {
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .map_err(|_| Status::unavailable(format!("{address:?} is not an address")))?
            .connect_timeout(self.connect_timeout)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES);

        let address = address.to_owned();
        let tls = self.tls.clone();
        let connector = tower::service_fn(move |_| {
            let address = address.clone();
            let tls = tls.clone();
            async move {
                let stream = TcpStream::connect(address).await?;
                stream.set_nodelay(true)?;
                let stream = match tls {
                    Some(tls) => tls.connect(stream).await?,
                    None => Stream::Left(stream),
                };
                Ok::<_, std::io::Error>(TokioIo::new(stream))
            }
        });

        let channel = endpoint.connect_with_connector_lazy(connector);
        Ok(PeerClient::new(channel).max_decoding_message_size(MESSAGE_BYTES_MAX))
    }

    /// A client on the one connection that all small and quick calls to `address` share.
    pub fn shared(&self, address: &str) -> Result<Client, Status> {
        let mut shared = self.shared.lock();
        if let Some((client, _)) = shared.get(address) {
            return Ok(client.clone());
        }

        if shared.len() >= SHARED_CONNECTIONS_MAX {
            shared.clear();
        }
        let client = self.dedicated(address)?;
        shared.insert(address.to_owned(), (client.clone(), Instant::now()));
        Ok(client)
    }

    /// Asks whichever node is at `address` for its report, and waits only briefly.
    pub async fn probe(&self, address: &str, request: ProbeRequest) -> Result<Report, Status> {
        let mut client = self.shared(address)?;
        // A task of its own, so that a slow handshake goes on, and the next probe finds the
        // connection made.
        let call = async move { client.survey(request).await };
        let call = timeout(self.connect_timeout + self.probe_timeout, call);
        if let Ok(Ok(Ok(answer))) = timeout(self.probe_timeout, tokio::spawn(call)).await {
            return Ok(answer?.into_inner());
        }

        // After a partition, a new connection gets through sooner than TCP's next retransmission.
        let mut shared = self.shared.lock();
        if let Some((_, made_at)) = shared.get(address)
            && made_at.elapsed() > self.connect_timeout
        {
            shared.remove(address);
        }
        Err(Status::deadline_exceeded("no answer in time"))
    }
}

/// The innermost cause, which is the one that names the problem.
pub(crate) fn describe(status: &Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |error| error.source());
    causes
        .last()
        .map_or_else(|| status.message().to_owned(), ToString::to_string)
}
