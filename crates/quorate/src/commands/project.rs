//! `quorate project`: lists the projects, for an admin.

use clap::Subcommand;
use serde::Deserialize;

use super::common::{Common, Whole, all_pages};
use crate::output;

#[derive(Subcommand)]
pub enum Command {
    /// List the projects that have queues, and how much each stores
    #[command(after_help = "Example:\n  quorate project list")]
    List(Common),
}

#[derive(Deserialize)]
struct Project {
    id: String,
    queues: u64,
    /// Of the messages' bodies.
    bytes: u64,
    /// All that counts towards the quota.
    stored_bytes: u64,
}

pub async fn run(Command::List(common): Command) -> anyhow::Result<()> {
    let mut client = common.remote.client()?;
    let path = "/admin/projects?limit=1000".to_owned();
    let projects: Vec<Whole<Project>> = all_pages(&mut client, path).await?;
    if common.json {
        return output::json(&projects);
    }

    let row = |project: Project| {
        [
            project.id,
            project.queues.to_string(),
            output::size(project.bytes),
            output::size(project.stored_bytes),
        ]
    };
    output::table(
        ["ID", "QUEUES", "BODIES", "STORED"],
        projects.into_iter().map(|project| row(project.known)),
    )
}
