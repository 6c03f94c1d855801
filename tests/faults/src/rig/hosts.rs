//! The hosts, and their addresses.

use std::ops::RangeInclusive;

use crate::history::NodeId;

/// A node runs on the host with its id.
pub const HOSTS: RangeInclusive<NodeId> = 1..=5;
/// The one address that the nodes have a route to.
pub const SUITE_IP: &str = "10.77.0.1";

pub fn host_ip(node: NodeId) -> String {
    format!("10.77.{node}.2")
}

pub fn relay_port(node: NodeId) -> u16 {
    9880 + u16::from(node)
}

pub fn namespace(node: NodeId) -> String {
    format!("/run/netns/host{node}")
}

pub fn api_address(node: NodeId) -> String {
    format!("{}:8888", host_ip(node))
}

pub fn peer_listen_address(node: NodeId) -> String {
    format!("{}:9888", host_ip(node))
}

/// Where the other nodes call this one.
pub fn peer_address(node: NodeId) -> String {
    format!("{SUITE_IP}:{}", relay_port(node))
}
