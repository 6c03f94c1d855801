//! The machines under the cluster: a host, a disk and a clock for each node, and the network
//! between them.

pub mod disk;
pub mod network;
pub mod node;
mod relay;
pub mod sandbox;
pub mod tracer;

use std::ops::RangeInclusive;
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};
use http::HeaderValue;
use quorate_client::Client;

use crate::history::NodeId;

pub const HOSTS: RangeInclusive<NodeId> = 1..=5;

pub fn client(node: NodeId) -> Client {
    Client::new(vec![
        network::api_address(node)
            .parse()
            .expect("an address is a URL"),
    ])
    .with_header(
        "client-id",
        HeaderValue::from_static("fa017500-0000-4000-8000-000000000000"),
    )
    .with_header("x-project-id", HeaderValue::from_static("faults"))
}

/// Runs a command line. The suite chooses all its paths, and none has a space.
fn system(line: &str) -> anyhow::Result<()> {
    let mut words = line.split_whitespace();
    let output = Command::new(words.next().unwrap_or_default())
        .args(words)
        .stdin(Stdio::null())
        .output();
    let output = output.with_context(|| format!("cannot run `{line}`"))?;
    ensure!(
        output.status.success(),
        "`{line}` failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(())
}
