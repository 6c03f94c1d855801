//! What the loads are aimed at.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

/// The nodes to load, and how hard.
#[derive(Debug, Clone)]
pub struct Target {
    /// Where the nodes serve the API.
    pub nodes: Vec<SocketAddr>,
    /// An address of this machine for the loads' subscribers to listen on. The nodes need it in
    /// `--notify-allow`.
    pub subscriber_address: IpAddr,
    pub size: Size,
    /// How long the loads last once they are set up. One that has had too few requests served by
    /// then goes on a while.
    pub duration: Duration,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Size {
    /// For a release build.
    Full,
    /// Fewer clients and less data, for a debug build on a busy machine. No time is judged, but for
    /// a hang.
    Short,
}
