//! `quorate bench`: producers and consumers on one queue. A message counts once it is deleted.
//!
//! Each client waits for one reply before it sends its next request. Producers pause while the
//! backlog is long, so the result is a rate that the cluster can keep up.
//!
//! In reading order: `arguments`, this file, `load` (the clients) and `report`.

mod arguments;
mod load;
mod report;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use quorate_client::BenchClient;
use tokio::task::JoinSet;
use tokio::time::{interval_at, sleep};

pub use self::arguments::Arguments;
use self::load::Load;
use self::report::Report;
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

    let path = match &arguments.queue {
        Some(name) => queue_path(name),
        None => queue_path(&format!("bench-{:08x}", rand::random::<u32>())),
    };
    let mut client = arguments.remote.client()?;
    let created = client.put(&path).send_with_failover().await;
    created.context("cannot create the queue")?;

    let load = Arc::new(Load::new(&arguments, path.clone()));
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
    let report = Report::new(&arguments, &load.totals(), started.elapsed());

    load.stop();
    clients.join_all().await;
    if arguments.queue.is_none()
        && let Err(error) = client.delete(&path).send_with_failover().await
    {
        output::note(format_args!("cannot delete {path}: {error}"));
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
