//! `quorate ready`: asks a node once whether it can serve.

use crate::output;
use crate::remote::Remote;

pub async fn run(remote: &Remote) -> anyhow::Result<()> {
    let mut client = remote.client()?;
    client.get("/readyz").send().await?.into_success()?;
    output::line("ready")
}
