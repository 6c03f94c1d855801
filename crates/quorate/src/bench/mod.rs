//! `quorate bench`: producers and consumers on one queue. A message counts once it is deleted.
//!
//! Each client waits for one reply before it sends its next request. Producers pause while the
//! backlog is long, so the result is a rate that the cluster can keep up.
//!
//! In reading order: `arguments`, this file, `load` (the clients), `protocol` (their requests,
//! which `rest` and `sqs` write) and `report`.

mod arguments;
mod load;
mod protocol;
mod report;
mod rest;
mod sqs;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use quorate_client::{BenchClient, Client, Error, Reply};
use tokio::task::JoinSet;
use tokio::time::{interval_at, sleep};

pub use self::arguments::Arguments;
use self::arguments::ProtocolName;
use self::load::Load;
use self::protocol::Protocol;
use self::report::Report;
use self::rest::Rest;
use self::sqs::Sqs;
use crate::open_files::raise_file_limit;
use crate::output::{self, Progress};
use crate::remote::queue_path;
use crate::signals::StopSignals;

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    if arguments.producers == 0 && (arguments.consumers == 0 || arguments.queue.is_none()) {
        bail!(
            "there is nothing to do; give some --producers, \
             or --consumers and a --queue that holds messages"
        );
    }
    raise_file_limit();

    let name = match &arguments.queue {
        Some(name) => name.clone(),
        None => format!("bench-{:08x}", rand::random::<u32>()),
    };
    match arguments.protocol {
        ProtocolName::Rest => run_rest(&arguments, &name).await,
        ProtocolName::Sqs => run_sqs(&arguments, &name).await,
    }
}

async fn run_rest(arguments: &Arguments, name: &str) -> anyhow::Result<()> {
    if arguments.has_key_flags() {
        bail!("access keys are for --protocol sqs; REST takes a --token");
    }

    let path = queue_path(name);
    let mut client = arguments.remote.client()?;
    let created = client.put(&path).send_with_failover().await;
    created.context("cannot create the queue")?;

    let report = measure(arguments, &client, Arc::new(Rest::new(arguments, &path))).await;
    if arguments.queue.is_none() {
        note_if_undeleted(name, client.delete(&path).send_with_failover().await);
    }
    print(arguments, &report?)
}

async fn run_sqs(arguments: &Arguments, name: &str) -> anyhow::Result<()> {
    let keys = sqs::check_arguments(arguments)?;

    let mut client = arguments.remote.bare_client()?;
    let created = Sqs::create_queue(arguments, &mut client, keys, name).await;
    let sqs = Arc::new(created.context("cannot create the queue")?);

    let report = measure(arguments, &client, sqs.clone()).await;
    if arguments.queue.is_none() {
        note_if_undeleted(name, sqs.delete_queue(&mut client).await);
    }
    print(arguments, &report?)
}

/// Runs the load, and waits until its clients have stopped.
async fn measure(
    arguments: &Arguments,
    client: &Client,
    protocol: Arc<dyn Protocol>,
) -> anyhow::Result<Report> {
    let load = Arc::new(Load::new(arguments, protocol));
    let started = Instant::now();
    let mut clients = JoinSet::new();
    for index in 0..arguments.producers as usize {
        let producer = BenchClient::new(client.rotated(index));
        clients.spawn(load.clone().produce(producer));
    }
    for index in 0..arguments.consumers as usize {
        let consumer = BenchClient::new(client.rotated(index));
        clients.spawn(load.clone().consume(consumer));
    }

    let mut signals = StopSignals::listen()?;
    tokio::select! {
        () = sleep(arguments.duration) => {}
        () = load.finished() => {}
        () = signals.next() => {}
        () = show_progress(&load, started) => {}
    }
    let report = Report::new(arguments, &load.totals(), started.elapsed());

    load.stop();
    clients.join_all().await;

    match load.fatal_error() {
        Some(error) => bail!("the load was refused: {error}"),
        None => Ok(report),
    }
}

fn note_if_undeleted(name: &str, deleted: Result<Reply, Error>) {
    if let Err(error) = deleted {
        output::note(format_args!("cannot delete the queue {name}: {error}"));
    }
}

fn print(arguments: &Arguments, report: &Report) -> anyhow::Result<()> {
    if arguments.json {
        output::json(report)
    } else {
        report.print()
    }
}

/// Never returns.
async fn show_progress(load: &Load, started: Instant) {
    let second = Duration::from_secs(1);
    let mut seconds = interval_at((started + second).into(), second);
    let mut progress = Progress::default();
    let mut posted_before = 0;
    let mut deleted_before = 0;

    loop {
        seconds.tick().await;
        let totals = load.totals();
        progress.show(format_args!(
            "{:4} s  posted {:6}/s  deleted {:6}/s  backlog {:6}  errors {}",
            started.elapsed().as_secs(),
            totals.posted - posted_before,
            totals.deleted - deleted_before,
            totals.backlog(),
            totals.errors
        ));
        posted_before = totals.posted;
        deleted_before = totals.deleted;
    }
}
