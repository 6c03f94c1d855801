//! `quorate work`: runs a command for each message.
//!
//! Each worker claims one message at a time, and renews the claim while the command runs. That run
//! is a *job*. The worker deletes the message if the job succeeds, and otherwise releases it. A job
//! whose claim is lost is ended, since another worker may have the message by then.
//!
//! A process that gets SIGKILL cannot clean up. So each job is started by a *supervisor*, a second
//! process of this binary, which kills the job as soon as its socket to the worker closes.
//!
//! In reading order:
//! - `arguments`: the flags.
//! - `worker`: the loop that claims, runs and reports.
//! - `claim`: the requests about one message, and what to do if a release is refused.
//! - `outcome`: what came of a job, and the totals.
//! - `backoff`: how long a failed message is held back.
//! - `environment`: a job's variables.
//! - `job` and `supervisor`: the two ends of the socket.
//! - `processes`: how a supervisor finds and ends all of a job's processes.

mod arguments;
mod backoff;
mod claim;
mod environment;
mod job;
mod outcome;
mod processes;
pub mod supervisor;
mod worker;

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
pub use arguments::Arguments;
use http::StatusCode;
use quorate_client::Client;
use tokio::task::JoinSet;
use worker::{Shared, Worker};

use crate::commands::common::queue_exists;
use crate::output;
use crate::remote::queue_path;
use crate::signals::StopSignals;

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let mut client = arguments.remote.client()?;
    check_settings(&mut client, &arguments).await?;
    warn_if_missing(&mut client, &arguments).await;

    // Before the first claim, which a signal would otherwise leave behind. SIGHUP keeps its usual
    // effect, because a handler for it would undo `nohup`.
    let signals = StopSignals::listen()?;

    let shared = Arc::new(Shared::new(arguments));
    let mut workers = JoinSet::new();
    for index in 0..shared.arguments.concurrency.into() {
        workers.spawn(Worker::new(shared.clone(), client.rotated(index)).run());
    }
    wait_for_workers(workers, signals, &shared).await?;

    let totals = shared.totals.lock();
    if shared.arguments.until_empty && totals.has_failures() {
        bail!("{totals}");
    }
    Ok(())
}

/// Releasing a claim that does not exist finds a wrong URL, token, name or delay now, and not after
/// the first failure.
async fn check_settings(client: &mut Client, arguments: &Arguments) -> anyhow::Result<()> {
    let first_s = arguments.retry_delay;
    let (flag, delay_s) = match arguments.max_retry_delay {
        Some(max_s) => ("--max-retry-delay", max_s),
        None => ("--retry-delay", first_s),
    };
    ensure!(
        first_s <= delay_s,
        "--retry-delay {first_s} is more than --max-retry-delay {delay_s}"
    );

    let path = format!("{}/claims/none", queue_path(&arguments.queue));
    client.delete(&path).send_with_failover().await?;

    let delayed = client.delete(format!("{path}?delay={delay_s}"));
    match delayed.send_with_failover().await {
        Ok(_) => Ok(()),
        Err(error) if error.status() == Some(StatusCode::BAD_REQUEST) => Err(error)
            .with_context(|| format!("{flag} is more than the server's --max-message-delay")),
        Err(error) => Err(error.into()),
    }
}

/// A missing queue is no error, since the first post makes it. Nor is a refusal to say.
async fn warn_if_missing(client: &mut Client, arguments: &Arguments) {
    let queue = &arguments.queue;
    if let Ok(false) = queue_exists(client, queue).await {
        let project = arguments.remote.describe_project(client).await;
        let next = match arguments.until_empty {
            true => "",
            false => "; waiting for it",
        };
        output::note(format_args!(
            "warning: the queue {queue} does not exist in {project}{next}"
        ));
    }
}

/// Passes the signals on. The first error stops the other workers, and is given once they are done.
async fn wait_for_workers(
    mut workers: JoinSet<anyhow::Result<()>>,
    mut signals: StopSignals,
    shared: &Shared,
) -> anyhow::Result<()> {
    let mut result = Ok(());
    loop {
        tokio::select! {
            ended = workers.join_next() => match ended.transpose()? {
                None => return result,
                Some(Ok(())) => {}
                Some(Err(error)) => {
                    result = result.and(Err(error));
                    shared.finish.cancel();
                }
            },
            () = signals.next() => {
                if !shared.finish.is_cancelled() {
                    shared.finish.cancel();
                    output::note("finishing the running commands; a second signal ends them");
                } else if !shared.abandon.is_cancelled() {
                    shared.abandon.cancel();
                    output::note("ending the commands; a third signal exits without releasing");
                } else {
                    result?;
                    bail!("stopped at once; messages may stay claimed until their claims expire");
                }
            }
        }
    }
}
