//! Connections to other nodes.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use prost::Message;
use quorate_storage::GROUP_ID;
use quorate_tls::{PeerTls, Stream};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tonic::metadata::MetadataValue;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Status};

use crate::peer_table::PeerTable;
use crate::proto::peer_client::PeerClient;
use crate::proto::{Member, Report, Route, SurveyRequest};

/// The versions of `proto/peer.proto` that this release speaks. A release must speak that of the
/// release before it. Each call goes in the highest version that both sides speak.
pub(crate) const PROTOCOL_MIN: u32 = 1;
pub(crate) const PROTOCOL_MAX: u32 = 1;

pub(crate) const ROUTE_KEY: &str = "route-bin";
/// Room for a batch of entries and one post of the largest size that a setting may allow.
pub(crate) const MESSAGE_BYTES_MAX: usize = 64 << 20;
pub(crate) const WINDOW_BYTES: u32 = 4 << 20;
pub(crate) const FRAME_BYTES: u32 = 1 << 20;
pub(crate) const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
pub(crate) const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(3);
const CONNECT_TIMEOUT_MIN: Duration = Duration::from_secs(1);
/// A survey waits for its slowest member, and the clock must be read every few seconds.
const SURVEY_TIMEOUT: RangeInclusive<Duration> =
    Duration::from_millis(600)..=Duration::from_secs(2);
const SHARED_CONNECTIONS_MAX: usize = 64;

pub(crate) struct Dialer {
    tls: Option<PeerTls>,
    connect_timeout: Duration,
    survey_timeout: Duration,
    /// By address, for the calls that are small and quick, and when each was made.
    shared: Mutex<HashMap<String, (PeerClient<Channel>, Instant)>>,
    pub peers: PeerTable,
}

impl Dialer {
    /// Its timeouts grow with the election timeout, so that one setting suits a cluster to long
    /// distances.
    pub fn new(tls: Option<PeerTls>, election_timeout: Duration) -> Self {
        Self {
            tls,
            connect_timeout: (election_timeout * 4 / 3).max(CONNECT_TIMEOUT_MIN),
            survey_timeout: (election_timeout * 4 / 5)
                .clamp(*SURVEY_TIMEOUT.start(), *SURVEY_TIMEOUT.end()),
            shared: Mutex::default(),
            peers: PeerTable::default(),
        }
    }

    pub fn request<T>(&self, from: Sender, to: &Member, message: T) -> Request<T> {
        from.request(to, self.peers.protocol(to), message)
    }

    /// Connects on first use, and after each break, resolving the name each time.
    pub fn dedicated(&self, address: &str) -> Result<PeerClient<Channel>, Status> {
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .map_err(|_| Status::unavailable(format!("{address:?} is not an address")))?
            .connect_timeout(self.connect_timeout)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES);
        let (address, tls) = (address.to_owned(), self.tls.clone());
        let connector = tower::service_fn(move |_| {
            let (address, tls) = (address.clone(), tls.clone());
            async move {
                let stream = TcpStream::connect(address).await?;
                stream.set_nodelay(true)?;
                Ok::<_, std::io::Error>(TokioIo::new(match tls {
                    Some(tls) => tls.connect(stream).await?,
                    None => Stream::Left(stream),
                }))
            }
        });
        Ok(
            PeerClient::new(endpoint.connect_with_connector_lazy(connector))
                .max_decoding_message_size(MESSAGE_BYTES_MAX),
        )
    }

    pub fn shared(&self, address: &str) -> Result<PeerClient<Channel>, Status> {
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

    pub async fn survey(&self, address: &str, request: SurveyRequest) -> Result<Report, Status> {
        let mut client = self.shared(address)?;
        // A task of its own, so that a slow handshake goes on, and the next survey finds the
        // connection made.
        let call = timeout(self.connect_timeout + self.survey_timeout, async move {
            client.survey(request).await
        });
        if let Ok(Ok(Ok(answer))) = timeout(self.survey_timeout, tokio::spawn(call)).await {
            return Ok(answer?.into_inner());
        }

        // After a partition, a new connection gets through sooner than TCP's next retransmission.
        let mut shared = self.shared.lock();
        if shared
            .get(address)
            .is_some_and(|(_, made_at)| made_at.elapsed() > self.connect_timeout)
        {
            shared.remove(address);
        }
        Err(Status::deadline_exceeded("no answer in time"))
    }
}

/// This node, as the sender of calls within its cluster.
#[derive(Clone, Copy)]
pub(crate) struct Sender {
    pub cluster_id: u64,
    pub directory_id: u64,
}

impl Sender {
    fn request<T>(self, to: &Member, protocol: u32, message: T) -> Request<T> {
        let route = Route {
            protocol,
            cluster_id: self.cluster_id,
            group_id: GROUP_ID,
            from_directory_id: self.directory_id,
            to_directory_id: to.directory_id,
        };
        let mut request = Request::new(message);
        request
            .metadata_mut()
            .insert_bin(ROUTE_KEY, MetadataValue::from_bytes(&route.encode_to_vec()));
        request
    }

    /// Checks that a call is meant for this node, and gives the directory id of its sender.
    pub fn admit<T>(self, request: &Request<T>) -> Result<u64, Status> {
        let route = request
            .metadata()
            .get_bin(ROUTE_KEY)
            .and_then(|value| Route::decode(value.to_bytes().ok()?).ok());
        let route = route.ok_or_else(|| Status::invalid_argument("the call has no route"))?;
        if !(PROTOCOL_MIN..=PROTOCOL_MAX).contains(&route.protocol) {
            let cause = format!(
                "protocol {} is outside {PROTOCOL_MIN} to {PROTOCOL_MAX}",
                route.protocol
            );
            return Err(Status::failed_precondition(cause));
        }
        if (route.cluster_id, route.group_id, route.to_directory_id)
            != (self.cluster_id, GROUP_ID, self.directory_id)
        {
            return Err(Status::failed_precondition(
                "the call is for another cluster or another data directory",
            ));
        }
        Ok(route.from_directory_id)
    }
}

/// The innermost cause, which is the one that names the problem.
pub(crate) fn describe(status: &Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |error| error.source());
    causes
        .last()
        .map_or_else(|| status.message().to_owned(), ToString::to_string)
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: Sender = Sender {
        cluster_id: 7,
        directory_id: 1,
    };
    const SECOND: Sender = Sender {
        cluster_id: 7,
        directory_id: 2,
    };

    fn call_to_second(from: Sender) -> Request<()> {
        from.request(
            &Member {
                address: String::new(),
                directory_id: SECOND.directory_id,
            },
            PROTOCOL_MIN,
            (),
        )
    }

    #[test]
    fn a_call_reaches_only_the_directory_and_cluster_it_is_for() {
        assert_eq!(SECOND.admit(&call_to_second(FIRST)).unwrap(), 1);
        assert!(
            Sender {
                directory_id: 3,
                ..SECOND
            }
            .admit(&call_to_second(FIRST))
            .is_err()
        );
        assert!(
            SECOND
                .admit(&call_to_second(Sender {
                    cluster_id: 8,
                    ..FIRST
                }))
                .is_err()
        );
        assert!(SECOND.admit(&Request::new(())).is_err());
    }

    #[test]
    fn an_unknown_protocol_is_refused_by_number() {
        let route = Route {
            protocol: PROTOCOL_MAX + 1,
            cluster_id: 7,
            to_directory_id: 2,
            ..Route::default()
        };
        let mut request = Request::new(());
        request
            .metadata_mut()
            .insert_bin(ROUTE_KEY, MetadataValue::from_bytes(&route.encode_to_vec()));
        assert!(
            SECOND
                .admit(&request)
                .unwrap_err()
                .message()
                .starts_with("protocol 2 is outside")
        );
    }
}
