//! The process between a worker and one job, which makes sure that the job dies with the worker.
//!
//! Its standard input is a socket to the worker. The worker sends the length of the job's input,
//! that input, and later perhaps [`END_THE_JOB`]. The supervisor sends each [`Event`] as a line of
//! JSON. However the worker dies, the kernel closes the socket, and the job is killed at once.

use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::Context;
use rustix::process::Signal;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;

use super::processes::Processes;
use crate::signals::StopSignals;

/// It is no subcommand, since even a hidden one would be offered by the shells' completion.
pub(super) const FIRST_ARGUMENT: &str = "__supervise";
pub(super) const END_THE_JOB: u8 = b'E';

/// For what a finished job leaves behind to end by itself, such as a `tee` with output to write.
const LINGER_TIME: Duration = Duration::from_secs(1);
/// Between asking processes to end and killing them.
const KILL_DELAY: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
pub(super) enum Event {
    Started {
        group: i32,
    },
    NotStarted {
        error: String,
    },
    /// No process of the job is left.
    Finished {
        /// The raw wait status, if the job exited before it was told to end.
        own_status: Option<i32>,
    },
}

/// The job's command, if this process was started as a supervisor.
pub fn command_to_supervise() -> Option<Vec<OsString>> {
    let mut arguments = std::env::args_os().skip(1);
    (arguments.next()? == FIRST_ARGUMENT).then(|| arguments.collect())
}

pub async fn run(command: &[OsString]) -> anyhow::Result<()> {
    // A service manager may signal every process. What follows from that is up to the worker.
    let _ignored = StopSignals::listen()?;

    let mut worker = socket_to_worker().context("only `quorate work` can start a supervisor")?;
    let Ok(input) = read_input(&mut worker).await else {
        return Ok(());
    };

    let mut processes = match Processes::start(command, input) {
        Ok(processes) => processes,
        Err(error) => {
            let error = format!("{error:#}");
            send(&mut worker, Event::NotStarted { error }).await;
            return Ok(());
        }
    };
    // Only now, so that the job inherits the effect of `nohup`.
    let _ignored = signal(SignalKind::hangup());

    let group = processes.group().as_raw_pid();
    send(&mut worker, Event::Started { group }).await;

    let own_status = watch(&mut processes, &mut worker).await;
    processes.kill().await;
    send(&mut worker, Event::Finished { own_status }).await;
    Ok(())
}

/// Returns when nothing is left of the job, or when it is time to kill what is. Gives the job's
/// status if it exited by itself.
async fn watch(processes: &mut Processes, worker: &mut UnixStream) -> Option<i32> {
    let own_status = tokio::select! {
        biased;
        status = processes.command_exited() => Some(status),
        order = worker.read_u8() => match order {
            Ok(_) => None,
            Err(_) => return None,
        },
    };

    let end_gently = async {
        if own_status.is_some() && timeout(LINGER_TIME, processes.all_gone()).await.is_ok() {
            return;
        }
        processes.signal(Signal::TERM);
        timeout(KILL_DELAY, processes.all_gone()).await.ok();
    };
    let worker_gone = async { while worker.read_u8().await.is_ok() {} };
    tokio::select! {
        () = end_gently => {}
        () = worker_gone => {}
    }
    own_status
}

fn socket_to_worker() -> io::Result<UnixStream> {
    let stdin = io::stdin().as_fd().try_clone_to_owned()?;
    let socket = std::os::unix::net::UnixStream::from(stdin);

    // Fails for anything but a socket, before a terminal could be made non-blocking.
    socket.take_error()?;
    socket.set_nonblocking(true)?;
    UnixStream::from_std(socket)
}

async fn read_input(worker: &mut UnixStream) -> io::Result<Vec<u8>> {
    let input_bytes = worker.read_u64().await?;
    let mut input = Vec::new();
    worker.take(input_bytes).read_to_end(&mut input).await?;

    match input.len() as u64 == input_bytes {
        true => Ok(input),
        false => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}

/// A write fails only if the worker is gone, which the next read shows.
async fn send(worker: &mut UnixStream, event: Event) {
    let line = format!("{}\n", serde_json::json!(event));
    worker.write_all(line.as_bytes()).await.ok();
}
