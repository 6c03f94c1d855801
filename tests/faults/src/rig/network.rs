//! Each node has a network namespace, wired to the suite's. Nodes call each other through a relay
//! there, which adds delay, behind a firewall, which drops packets. Clients always reach every
//! node.

use std::sync::Arc;
use std::time::Duration;

use super::relay::{self, Conditions};
use super::sandbox::SCRATCH;
use super::{HOSTS, system};
use crate::history::NodeId;

/// The one address that the nodes have a route to.
pub const SUITE_IP: &str = "10.77.0.1";

#[derive(Debug, Clone, Copy)]
pub enum Cut {
    /// Nothing passes between the two.
    Both(NodeId, NodeId),
    /// Packets from the first to the second are lost.
    Packets(NodeId, NodeId),
    /// The first cannot call the second, but answers its calls, as behind a wrong firewall rule.
    Calls(NodeId, NodeId),
}

#[derive(Clone)]
pub struct Network {
    conditions: Arc<Conditions>,
}

fn host_ip(node: NodeId) -> String {
    format!("10.77.{node}.2")
}

fn relay_port(node: NodeId) -> u16 {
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

/// Applies `cut` to the link from each of `from` to each other node of `to`.
pub fn between(from: &[NodeId], to: &[NodeId], cut: fn(NodeId, NodeId) -> Cut) -> Vec<Cut> {
    from.iter()
        .flat_map(|&a| to.iter().filter(move |&&b| a != b).map(move |&b| cut(a, b)))
        .collect()
}

impl Network {
    pub async fn build() -> anyhow::Result<Self> {
        system("ip link set lo up")?;
        system(&format!("ip address add {SUITE_IP}/32 dev lo"))?;
        let conditions = Arc::<Conditions>::default();
        for node in HOSTS {
            let (host, gateway) = (format!("host{node}"), format!("10.77.{node}.1"));
            for line in [
                format!("ip netns add {host}"),
                format!("ip link add {host} type veth peer name wire netns {host}"),
                format!("ip address add {gateway}/24 dev {host}"),
                format!("ip link set {host} up"),
                format!("ip -n {host} address add {}/24 dev wire", host_ip(node)),
                format!("ip -n {host} link set wire up"),
                format!("ip -n {host} route add {SUITE_IP} via {gateway}"),
            ] {
                system(&line)?;
            }
            relay::start(
                node,
                &peer_address(node),
                peer_listen_address(node),
                conditions.clone(),
            )
            .await?;
        }
        Ok(Self { conditions })
    }

    /// Replaces the cuts in force, in one step.
    pub fn cut(&self, cuts: &[Cut]) -> anyhow::Result<()> {
        let call = |from, to| {
            format!(
                "add rule faults calls ip saddr {} tcp dport {} drop\n",
                host_ip(from),
                relay_port(to)
            )
        };
        let answer = |from, to| {
            format!(
                "add rule faults answers ip daddr {} tcp sport {} drop\n",
                host_ip(to),
                relay_port(from)
            )
        };
        let mut rules = "add table faults\n\
            add chain faults calls { type filter hook input priority 0; }\n\
            add chain faults answers { type filter hook output priority 0; }\n\
            flush table faults\n"
            .to_owned();
        for &cut in cuts {
            rules += &match cut {
                Cut::Both(a, b) => [call(a, b), answer(a, b), call(b, a), answer(b, a)].concat(),
                Cut::Packets(from, to) => [call(from, to), answer(from, to)].concat(),
                Cut::Calls(from, to) => call(from, to),
            };
        }
        std::fs::write(format!("{SCRATCH}/rules"), rules)?;
        system(&format!("nft -f {SCRATCH}/rules"))
    }

    /// Conditions all that these nodes send to their peers.
    pub fn delay(&self, nodes: &[NodeId], delay: Duration) {
        *self.conditions.delays.lock() = nodes.iter().map(|&node| (node, delay)).collect();
    }

    /// Ends the connections that a node has made. Their other ends learn of it only after the data
    /// on its way.
    pub fn reset_calls(&self, node: NodeId) {
        self.conditions.resets[usize::from(node)].notify_waiters();
    }

    pub fn heal(&self) -> anyhow::Result<()> {
        self.conditions.delays.lock().clear();
        self.cut(&[])
    }
}
