//! The error for a queue that is not there, which is often in another project.

use anyhow::{anyhow, ensure};
use quorate_client::Client;

use crate::commands::common::queue_exists;
use crate::remote::Remote;

/// The words of a node's error, and so of ours.
const IS_MISSING: &str = " does not exist";

pub async fn ensure_exists(client: &mut Client, name: &str) -> anyhow::Result<()> {
    let exists = queue_exists(client, name).await?;
    ensure!(exists, "the queue {name}{IS_MISSING}");
    Ok(())
}

/// Adds the project to an error about a missing queue, and leaves any other as it is.
pub async fn name_project(error: anyhow::Error, remote: &Remote) -> anyhow::Error {
    let text = format!("{error:#}");
    if text.contains("the queue ")
        && let Some((start, rest)) = text.split_once(IS_MISSING)
        && let Ok(mut client) = remote.client()
    {
        let project = remote.describe_project(&mut client).await;
        return anyhow!("{start}{IS_MISSING} in {project}{rest}");
    }
    error
}
