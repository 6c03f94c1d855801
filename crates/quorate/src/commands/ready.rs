//! `quorate ready`: asks a node once whether it can serve.

use anyhow::ensure;
use quorate_client::Reply;
use serde::Deserialize;

use crate::output;
use crate::remote::Remote;

#[derive(Deserialize)]
struct Readiness {
    status: String,
}

pub async fn run(remote: &Remote) -> anyhow::Result<()> {
    let mut client = remote.client()?;
    check_reply(&client.get("/readyz").send_checked().await?)?;
    output::line("ready")
}

/// Other servers have a `/readyz` too.
pub(super) fn check_reply(reply: &Reply) -> anyhow::Result<()> {
    let Readiness { status } = reply.parse()?;
    ensure!(
        status == "ready",
        "the reply is not what a Quorate node would send: its status is {status:?}"
    );
    Ok(())
}
