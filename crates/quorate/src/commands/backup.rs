//! `quorate backup`: copies all queues into a file, from a running node or a stopped one.
//!
//! The archive is checked against its checksums while it is written to a temporary file, which
//! gets its name only at the end. On standard output, only the exit status tells that it is whole.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytes::{Buf, Bytes};
use clap::Args;
use http_body_util::BodyExt;
use quorate_storage::archive;
use tempfile::NamedTempFile;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::ready;
use crate::output::{self, Progress};
use crate::remote::Remote;
use crate::signals::StopSignals;

/// The node reads its whole state against the checksums before it sends the first byte.
const PREPARATION_TIME_MAX: Duration = Duration::from_secs(3600);
const SILENCE_MAX: Duration = Duration::from_secs(60);

#[derive(Args)]
pub struct Arguments {
    /// The file to write, which appears only once it is whole and checked; - is standard output
    file: PathBuf,
    /// Copy from this directory of a stopped node, for when the majority is gone for good
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    if arguments.remote.project.is_some() {
        output::note("a backup holds every project, whatever --project or QUORATE_PROJECT says");
    }
    match arguments.file.as_os_str() == "-" {
        true => write_to_stdout(arguments).await,
        false => write_to_file(arguments).await,
    }
}

async fn write_to_stdout(arguments: Arguments) -> anyhow::Result<()> {
    let stdout = io::stdout();
    ensure!(
        !stdout.is_terminal(),
        "a backup is not text; send standard output to a file or a pipe"
    );

    // As a file, it is not buffered by lines, and can be synced.
    let file = File::from(stdout.as_fd().try_clone_to_owned()?);
    let bytes = copy_to(file, arguments)
        .await
        .context("the backup is incomplete, so discard any output")?;
    output::note(format_args!(
        "wrote {}; its checksums match",
        output::size(bytes)
    ));
    Ok(())
}

async fn write_to_file(arguments: Arguments) -> anyhow::Result<()> {
    let path = std::path::absolute(&arguments.file)?;
    ensure!(
        arguments.force || !path.exists(),
        "{} exists; give --force to replace it",
        path.display()
    );

    let directory = path.parent().unwrap_or(Path::new("/"));
    let partial = NamedTempFile::with_prefix_in(".quorate-backup-", directory);
    let partial = partial.with_context(|| format!("cannot write in {}", directory.display()))?;

    copy_to(partial.reopen()?, arguments)
        .await
        .with_context(|| format!("no backup was written to {}", path.display()))?;

    let file = partial.persist(&path).map_err(|error| error.error)?;
    let bytes = file.metadata()?.len();
    File::open(directory)?.sync_all()?;
    output::line(format_args!(
        "Wrote {} ({}); its checksums match.",
        path.display(),
        output::size(bytes)
    ))
}

/// Gives the archive's size, once it is checked.
async fn copy_to(file: File, arguments: Arguments) -> anyhow::Result<u64> {
    let (parts, received) = mpsc::channel(4);
    let copy = ArchiveCopy {
        received,
        part: Bytes::new(),
        file,
        written_bytes: 0,
        write_error: None,
    };
    let checked = spawn_blocking(move || copy.check());
    let copied = async {
        match arguments.data_dir {
            Some(data_dir) => read_stopped_node(data_dir, parts).await?,
            None => download(&arguments.remote, parts).await?,
        }
        checked.await?
    };

    let mut signals = StopSignals::listen()?;
    tokio::select! {
        copied = copied => copied,
        () = signals.next() => bail!("interrupted"),
    }
}

async fn read_stopped_node(data_dir: PathBuf, parts: mpsc::Sender<Bytes>) -> anyhow::Result<()> {
    let send = move |part| parts.blocking_send(part).is_ok();
    let read = move || quorate_cluster::backup::from_stopped_node(&data_dir, send);
    Ok(spawn_blocking(read).await??)
}

async fn download(remote: &Remote, parts: mpsc::Sender<Bytes>) -> anyhow::Result<()> {
    // A download cannot fail over, so first find a node that serves.
    let mut client = remote.client()?;
    ready::check_reply(&client.get("/readyz").send_with_failover().await?)?;
    let request = client.get("/admin/backup").timeout(PREPARATION_TIME_MAX);
    let mut body = request.download().await?;

    loop {
        let next = timeout(SILENCE_MAX, body.frame()).await;
        let Some(frame) = next.context("the node stopped sending")? else {
            return Ok(());
        };
        // If the check has ended, it has the error to report.
        if let Ok(part) = frame.context("the download broke off")?.into_data()
            && parts.send(part).await.is_err()
        {
            return Ok(());
        }
    }
}

/// Writes an archive to a file as it is read.
struct ArchiveCopy {
    received: mpsc::Receiver<Bytes>,
    /// What is written to the file, and not yet read.
    part: Bytes,
    file: File,
    written_bytes: u64,
    /// Kept apart, so that a full disk is not reported as a damaged archive.
    write_error: Option<io::Error>,
}

impl ArchiveCopy {
    fn check(mut self) -> anyhow::Result<u64> {
        let mut progress = Progress::default();
        let checked = archive::unpack(&mut self, None, |done, total| {
            progress.show_bytes(done, total)
        });

        self.write_error.map_or(Ok(()), Err)?;
        checked?;
        // A pipe cannot be synced.
        if self.file.metadata()?.is_file() {
            self.file.sync_all()?;
        }
        Ok(self.written_bytes)
    }
}

impl Read for ArchiveCopy {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.part.is_empty() {
            let Some(part) = self.received.blocking_recv() else {
                return Ok(0);
            };
            if let Err(error) = self.file.write_all(&part) {
                return Err(self.write_error.insert(error).kind().into());
            }
            self.written_bytes += part.len() as u64;
            self.part = part;
        }
        (&mut self.part).reader().read(buffer)
    }
}
