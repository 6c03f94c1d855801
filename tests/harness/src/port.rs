//! Ports for nodes, which tests that run at once must not share.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use tokio::net::TcpSocket;

/// A loopback TCP port that no other test will pick, even while its node is down.
pub struct Port {
    pub number: u16,
    /// Whoever holds the UDP port of this number has the TCP port too.
    _reservation: UdpSocket,
}

impl Port {
    pub fn reserve() -> Self {
        loop {
            // Below the range from which the system numbers outgoing connections.
            let number = rand::random_range(20_000..32_000);
            let address = SocketAddr::from((Ipv4Addr::LOCALHOST, number));
            if let Ok(reservation) = UdpSocket::bind(address)
                && is_unused(address)
            {
                return Self {
                    number,
                    _reservation: reservation,
                };
            }
        }
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.number)
    }
}

/// Binds without listening, since a child that another test is forking could hold a listener open
/// for a moment.
fn is_unused(address: SocketAddr) -> bool {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(address).is_ok()
}
