//! `quorate bench`: producers and consumers on one queue. A message counts once it is deleted.

mod load;
mod report;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use clap::{Args, ValueEnum, value_parser};
use quorate_client::LeanClient;
use tokio::task::JoinSet;

use crate::cli::parse_duration;
use crate::output::{self, Progress};
use crate::remote::{Remote, queue_path};
use crate::signals::StopSignals;
use load::Load;
use report::Report;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Deletes {
    /// One request for a claim's messages, with claim_ids
    Bulk,
    /// One request for each message, by its href
    Each,
}

#[derive(Args)]
pub struct Arguments {
    /// Clients that post, each waiting for its acknowledgement
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = value_parser!(u32).range(..=10_000))]
    producers: u32,
    /// Clients that claim a batch and then delete it
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = value_parser!(u32).range(..=10_000))]
    consumers: u32,
    /// Messages in a post and in a claim
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(1..=1000))]
    batch: u32,
    /// Size of a body, which is random text
    #[arg(long, alias = "body-bytes", value_name = "BYTES", default_value_t = 1024, value_parser = value_parser!(u32).range(2..=16 << 20))]
    body_size: u32,
    /// How long to run
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = parse_duration)]
    duration: Duration,
    /// Stop sooner, after this many messages
    #[arg(long, value_name = "N")]
    messages: Option<u64>,
    /// Producers pause above this many undeleted messages, if there are consumers
    #[arg(long, value_name = "N", default_value_t = 5000)]
    max_backlog: u64,
    /// How consumers delete [default: bulk, or each with --batch 1]
    #[arg(long, value_name = "HOW")]
    delete: Option<Deletes>,
    /// Use and keep this queue; consumers delete whatever it holds [default: a new one, deleted at
    /// the end]
    #[arg(long, value_name = "NAME")]
    queue: Option<String>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    if arguments.producers == 0 && (arguments.consumers == 0 || arguments.queue.is_none()) {
        bail!(
            "there is nothing to do; give some --producers, or --consumers and a --queue that holds messages"
        );
    }
    crate::open_files::raise_file_limit();
    let path = queue_path(
        &arguments
            .queue
            .clone()
            .unwrap_or_else(|| format!("bench-{:08x}", rand::random::<u32>())),
    );
    let mut client = arguments.remote.client()?;
    client
        .put(&path)
        .send_with_failover()
        .await
        .context("cannot create the queue")?;

    let load = Arc::new(Load::new(&arguments, path.clone()));
    let (started, mut clients) = (Instant::now(), JoinSet::new());
    for index in 0..arguments.producers as usize {
        clients.spawn(load.clone().produce(LeanClient::new(client.rotated(index))));
    }
    for index in 0..arguments.consumers as usize {
        clients.spawn(load.clone().consume(LeanClient::new(client.rotated(index))));
    }
    let mut signals = StopSignals::listen()?;
    tokio::select! {
        () = tokio::time::sleep(arguments.duration) => {}
        () = load.finished() => {}
        () = signals.next() => {}
        () = show_progress(&load, started) => {}
    }
    let report = Report::new(&arguments, &load.tally(), started.elapsed());
    load.stop();
    clients.join_all().await;
    if arguments.queue.is_none() {
        client
            .delete(&path)
            .send_with_failover()
            .await
            .inspect_err(|error| output::note(format_args!("cannot delete {path}: {error}")))
            .ok();
    }
    if let Some(error) = load.fatal_error() {
        bail!("the load was refused: {error}");
    }
    if arguments.json {
        output::json(&report)
    } else {
        report.print()
    }
}

async fn show_progress(load: &Load, started: Instant) {
    let (mut progress, mut before) = (Progress::default(), (0, 0));
    let mut seconds = tokio::time::interval_at(
        (started + Duration::from_secs(1)).into(),
        Duration::from_secs(1),
    );
    loop {
        seconds.tick().await;
        let tally = load.tally();
        let (posted, deleted) = (tally.posted - before.0, tally.deleted - before.1);
        let (elapsed_s, backlog) = (
            started.elapsed().as_secs(),
            tally.posted.saturating_sub(tally.deleted),
        );
        progress.show(format_args!(
            "{elapsed_s:4} s  posted {posted:6}/s  deleted {deleted:6}/s  backlog {backlog:6}  errors {}",
            tally.errors
        ));
        before = (tally.posted, tally.deleted);
    }
}
