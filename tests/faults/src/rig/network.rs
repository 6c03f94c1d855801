//! Each node has a network namespace, wired to the suite's. Nodes call each other through a relay
//! there, which adds delay, behind a firewall, which drops packets. Clients always reach every
//! node.

use std::sync::Arc;
use std::time::Duration;

use super::hosts::{HOSTS, SUITE_IP, host_ip, peer_address, peer_listen_address, relay_port};
use super::relay::{self, Conditions};
use super::sandbox::SCRATCH;
use super::system::system;
use crate::history::NodeId;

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

/// Applies `cut` to the path from each of `from` to each other node of `to`.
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
            let host = format!("host{node}");
            let gateway = format!("10.77.{node}.1");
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
            let ip = host_ip(from);
            let port = relay_port(to);
            format!("add rule faults calls ip saddr {ip} tcp dport {port} drop\n")
        };
        let answer = |from, to| {
            let ip = host_ip(to);
            let port = relay_port(from);
            format!("add rule faults answers ip daddr {ip} tcp sport {port} drop\n")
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

    /// Delays all that these nodes send to their peers.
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
