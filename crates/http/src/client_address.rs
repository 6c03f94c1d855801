//! Where a request came from.
//!
//! Each proxy adds the address of its own caller to the end of `X-Forwarded-For`, and the client
//! can put anything before that. So the list is read from its end, for as long as it is a trusted
//! proxy that speaks.

use std::net::{IpAddr, SocketAddr};

use http::request::Parts;
use ipnet::IpNet;

/// On every request: the other end of its connection.
#[derive(Clone, Copy)]
pub(crate) struct RemoteAddress(pub IpAddr);

#[derive(Clone, Copy)]
pub(crate) struct ClientAddress {
    pub client: IpAddr,
    /// The other end of the connection, if that is not the client.
    pub proxy: Option<IpAddr>,
}

impl ClientAddress {
    /// `None` for a request that came over no connection.
    pub fn of(request: &Parts, trusted_proxies: &[IpNet]) -> Option<Self> {
        let &RemoteAddress(remote) = request.extensions.get()?;
        let headers = request.headers.get_all("x-forwarded-for");
        let mut hops = headers
            .iter()
            .rev()
            .flat_map(|header| header.as_bytes().rsplit(|byte| *byte == b','));

        let mut client = remote;
        while trusted_proxies.iter().any(|range| range.contains(&client))
            && let Some(caller) = hops.next().and_then(parse_hop)
        {
            client = caller;
        }
        Some(Self {
            client,
            proxy: (client != remote).then_some(remote),
        })
    }
}

/// Some proxies add the port.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(hop).ok()?.trim();
    let with_port = || text.parse().map(|address: SocketAddr| address.ip());
    let address: IpAddr = text.parse().or_else(|_| with_port()).ok()?;
    Some(address.to_canonical())
}
