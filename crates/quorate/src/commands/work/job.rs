//! The worker's side of a job: starts its supervisor, and hears how the job ended.

use std::ffi::OsString;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::ExitStatus;

use anyhow::{Context, bail};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::UnixStream;
use tokio::net::unix::OwnedReadHalf;
use tokio::process::Command;

use super::supervisor::{self, Event};

/// How a job ended. By then its children are gone too.
pub enum Ending<Reason> {
    Exited(ExitStatus),
    /// The worker ended it.
    Ended(Reason),
    /// A signal that was meant for the worker came before the job had started.
    Interrupted,
    /// Its supervisor died with this status, so the job was killed.
    Unsupervised(ExitStatus),
}

/// The supervisor of `command`, ready for [`run`]. The job inherits its environment.
pub fn supervised(command: &[OsString]) -> anyhow::Result<Command> {
    let binary = own_binary().context("cannot find this program's own file")?;
    let mut supervisor = Command::new(binary);
    supervisor
        .arg0("quorate")
        .arg(supervisor::FIRST_ARGUMENT)
        .args(command)
        // Out of reach of a Ctrl-C, and of a SIGKILL to the worker's group.
        .process_group(0);
    Ok(supervisor)
}

/// Linux's link still leads to this very program after an upgrade has replaced the file.
fn own_binary() -> io::Result<PathBuf> {
    match cfg!(target_os = "linux") {
        true => Ok("/proc/self/exe".into()),
        false => std::env::current_exe(),
    }
}

/// Runs the job until it exits, or ends it when `end` resolves. An error means that it did not
/// start. Dropping the future kills the job.
pub async fn run<Reason>(
    mut command: Command,
    input: &[u8],
    end: impl Future<Output = Reason>,
) -> anyhow::Result<Ending<Reason>> {
    let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
    ours.set_nonblocking(true)?;
    let (reader, mut writer) = UnixStream::from_std(ours)?.into_split();
    let mut events = BufReader::new(reader).lines();

    command.stdin(OwnedFd::from(theirs));
    let mut supervisor = command.spawn().context("cannot start a job's supervisor")?;
    // It holds their end of the socket, which would hide the supervisor's death.
    drop(command);

    // A write fails only if the supervisor is gone, which the next read shows.
    writer.write_u64(input.len() as u64).await.ok();
    writer.write_all(input).await.ok();

    let group = match next_event(&mut events).await {
        Some(Event::Started { group }) => Pid::from_raw(group),
        Some(Event::NotStarted { error }) => bail!(error),
        _ => return ending_before_start(supervisor.wait().await?),
    };

    let mut reason = None;
    let event = tokio::select! {
        event = next_event(&mut events) => event,
        given = end => {
            reason = Some(given);
            writer.write_u8(supervisor::END_THE_JOB).await.ok();
            next_event(&mut events).await
        }
    };

    let Some(Event::Finished { own_status }) = event else {
        if let Some(group) = group {
            kill_process_group(group, Signal::KILL).ok();
        }
        return Ok(Ending::Unsupervised(supervisor.wait().await?));
    };

    let supervisor_status = supervisor.wait().await?;
    Ok(match (own_status, reason) {
        (Some(status), _) => Ending::Exited(ExitStatus::from_raw(status)),
        (None, Some(reason)) => Ending::Ended(reason),
        (None, None) => Ending::Unsupervised(supervisor_status),
    })
}

/// `None` if the supervisor is gone. Safe to cancel.
async fn next_event(events: &mut Lines<BufReader<OwnedReadHalf>>) -> Option<Event> {
    let line = events.next_line().await.ok()??;
    serde_json::from_str(&line).ok()
}

/// For a moment a new supervisor is still in the worker's group, and has no signal handlers.
fn ending_before_start<Reason>(status: ExitStatus) -> anyhow::Result<Ending<Reason>> {
    match status.signal().and_then(Signal::from_named_raw) {
        Some(Signal::INT | Signal::TERM) => Ok(Ending::Interrupted),
        _ => bail!("a job's supervisor ended with {status} as it started"),
    }
}
