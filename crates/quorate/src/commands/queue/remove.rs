//! `quorate queue remove`: deletes single messages, whatever their state.

use anyhow::{Context, bail, ensure};
use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use http::StatusCode;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;

use super::missing::ensure_exists;
use crate::commands::common::{Common, counted, lacks_route, without_repeats};
use crate::remote::queue_path;

#[derive(Args)]
pub struct Arguments {
    name: String,
    /// The messages' ids, as `quorate queue peek` shows them
    #[arg(value_name = "ID", required = true, value_parser = NonEmptyStringValueParser::new())]
    ids: Vec<String>,
    #[command(flatten)]
    pub(super) common: Common,
}

#[derive(Default, Serialize)]
struct Report {
    missing: Vec<String>,
    removed: Vec<String>,
}

pub async fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let Arguments { name, ids, common } = arguments;
    let mut client = common.remote.client()?;
    ensure_exists(&mut client, name).await?;

    let mut report = Report::default();
    for id in without_repeats(ids) {
        let segment = utf8_percent_encode(&id, NON_ALPHANUMERIC);
        let path = format!("{}/browse/{segment}", queue_path(name));
        match client.delete(path).send_with_failover().await {
            Ok(_) => report.removed.push(id),
            Err(error) if lacks_route(&error) => {
                let url = client.url();
                bail!("{url} is too old for this command, or is the wrong URL: {error}")
            }
            Err(error) if error.status() == Some(StatusCode::NOT_FOUND) => report.missing.push(id),
            Err(error) => {
                let removed = counted(report.removed.len() as u64, "message");
                return Err(error).context(format!("stopped at {id}, after removing {removed}"));
            }
        }
    }

    let removed = counted(report.removed.len() as u64, "message");
    common.report(&report, format_args!("Removed {removed} from {name}."))?;
    ensure!(
        report.missing.is_empty(),
        "not found in {name}: {}",
        report.missing.join(", ")
    );
    Ok(())
}
