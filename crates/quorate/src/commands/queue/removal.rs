//! `quorate queue purge` and `delete`, which ask first at a terminal.

use std::io::{IsTerminal, Write};

use anyhow::ensure;
use clap::Args;
use quorate_client::Client;
use serde::Serialize;

use super::counts::fetch_stats;
use crate::commands::common::Common;
use crate::output::printable;
use crate::remote::queue_path;

// The queue of a command that destroys messages.
#[derive(Args)]
pub struct Target {
    name: String,
    /// Do not ask first, as is done at a terminal
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    pub(super) common: Common,
}

#[derive(Serialize)]
struct PurgeRequest {
    resource_types: [&'static str; 1],
}

#[derive(Serialize)]
struct PurgeReport<'a> {
    name: &'a str,
    purged: bool,
}

pub async fn purge(target: &Target) -> anyhow::Result<()> {
    let Target { name, common, .. } = target;
    let mut client = common.remote.client()?;
    confirm(&mut client, "Purge", target).await?;

    let purge = PurgeRequest {
        resource_types: ["messages"],
    };
    let request = client.post(queue_path(name) + "/purge").json_body(&purge);
    request.send_with_failover().await?;

    let report = PurgeReport { name, purged: true };
    common.report(&report, format_args!("Purged {name}."))
}

#[derive(Serialize)]
struct DeleteReport<'a> {
    deleted: bool,
    name: &'a str,
}

pub async fn delete(target: &Target) -> anyhow::Result<()> {
    let Target { name, common, .. } = target;
    let mut client = common.remote.client()?;
    confirm(&mut client, "Delete", target).await?;

    client.delete(queue_path(name)).send_with_failover().await?;

    let report = DeleteReport {
        deleted: true,
        name,
    };
    common.report(&report, format_args!("Deleted {name}."))
}

/// Fails if there is no such queue, or if the user at a terminal does not say yes.
async fn confirm(client: &mut Client, verb: &str, target: &Target) -> anyhow::Result<()> {
    let total = fetch_stats(client, &target.name).await?.known.total;
    if target.yes || !std::io::stdin().is_terminal() {
        return Ok(());
    }

    let name = printable(&target.name);
    write!(
        std::io::stderr(),
        "{verb} {name}, with its {total} messages? [y/N] "
    )?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;

    let is_yes = matches!(answer.trim().to_lowercase().as_str(), "y" | "yes");
    ensure!(is_yes, "nothing was changed");
    Ok(())
}
