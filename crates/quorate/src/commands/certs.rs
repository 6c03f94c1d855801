//! `quorate certs`: makes a cluster's CA and its nodes' certificates.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::{Args, value_parser};
use quorate_cluster::NodeId;
use quorate_tls::certificates::Authority;

use crate::output;

#[derive(Debug, Args)]
pub struct Arguments {
    /// The nodes, each with any names by which clients reach its API
    #[arg(value_name = "ID[=HOST,...]", required = true, value_parser = parse_node)]
    nodes: Vec<(NodeId, Vec<String>)>,
    /// Where to write. A ca.crt and ca.key that are there are used, your own too, and a node's
    /// older files are replaced
    #[arg(long, value_name = "DIR", default_value = "certs")]
    out: PathBuf,
    /// How long the nodes' certificates are valid
    #[arg(
        long,
        value_name = "N",
        default_value_t = 3650,
        value_parser = value_parser!(u32).range(1..=7300)
    )]
    days: u32,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let authority = Authority::open(&arguments.out)?;
    let out = arguments.out.display();
    if authority.is_new {
        output::line(format_args!(
            "Made the CA {out}/ca.crt. Keep {out}/ca.key off the nodes; \
             it is needed only to add or renew one."
        ))?;
    }

    let days_left = authority.days_left();
    if !authority.is_new && days_left < arguments.days.into() {
        output::line(format_args!(
            "The CA expires in {days_left} days, and the nodes' certificates with it."
        ))?;
    }

    for (id, mut hosts) in arguments.nodes {
        hosts.extend(["localhost", "127.0.0.1", "::1"].map(str::to_owned));
        authority.issue(&format!("node-{id}"), &hosts, arguments.days)?;
        output::line(format_args!(
            "Node {id}: --peer-ca {out}/ca.crt --peer-cert {out}/node-{id}.crt \
             --peer-key {out}/node-{id}.key"
        ))?;
    }
    Ok(())
}

fn parse_node(text: &str) -> Result<(NodeId, Vec<String>), String> {
    let (id, hosts) = text.split_once('=').unwrap_or((text, ""));
    let hosts: Vec<_> = hosts
        .split(',')
        .map(str::trim)
        .filter(|host| !host.is_empty())
        .map(str::to_owned)
        .collect();
    if let Some(host) = hosts.iter().find(|host| !is_host(host)) {
        return Err(format!(
            "{host:?} is not a host name or an IP address; leave out the port"
        ));
    }

    let id = id
        .parse()
        .map_err(|_| "give a node's id, such as 2 or 2=node2.example.com")?;
    Ok((id, hosts))
}

fn is_host(text: &str) -> bool {
    let is_name = text
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"-_.*".contains(&byte));
    is_name || text.parse::<IpAddr>().is_ok()
}
