//! `quorate backup` and `quorate restore`.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::{Buf, Bytes};
use clap::{Args, value_parser};
use http_body_util::BodyExt;
use quorate_cluster::NodeId;
use quorate_storage::archive;
use tempfile::NamedTempFile;
use tokio::sync::mpsc;

use crate::output::{self, Progress};
use crate::remote::Remote;
use crate::signals::StopSignals;

/// The node reads its whole state against the checksums before it sends the first byte.
const PREPARATION_TIME_MAX: Duration = Duration::from_secs(3600);
const SILENCE_MAX: Duration = Duration::from_secs(60);

#[derive(Args)]
pub struct BackupArguments {
    /// The file to write; it appears only once it is whole and checked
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

#[derive(Debug, Args)]
pub struct RestoreArguments {
    /// A file from `quorate backup`
    file: PathBuf,
    /// The directory to make; it must not hold a node
    #[arg(
        long,
        value_name = "DIR",
        env = "QUORATE_DATA_DIR",
        default_value = "./quorate-data"
    )]
    data_dir: PathBuf,
    /// The node that will run on it
    #[arg(long, value_name = "N", env = "QUORATE_NODE_ID", default_value_t = 1, value_parser = value_parser!(u64).range(1..))]
    node_id: NodeId,
}

pub async fn backup(arguments: BackupArguments) -> anyhow::Result<()> {
    let path = std::path::absolute(&arguments.file)?;
    ensure!(
        arguments.force || !path.exists(),
        "{} exists; give --force to replace it",
        path.display()
    );
    let directory = path.parent().unwrap_or(Path::new("/"));
    let partial = NamedTempFile::with_prefix_in(".quorate-backup-", directory);
    let partial = partial.with_context(|| format!("cannot write in {}", directory.display()))?;

    let (parts, received) = mpsc::channel(4);
    let copy = Copy {
        received,
        part: Bytes::new(),
        file: partial.reopen()?,
        write_error: None,
    };
    let checked = tokio::task::spawn_blocking(move || copy.check());
    let source = async {
        match arguments.data_dir {
            Some(data_dir) => {
                let read = move || {
                    quorate_cluster::backup::from_stopped_node(&data_dir, |part| {
                        parts.blocking_send(part).is_ok()
                    })
                };
                Ok(tokio::task::spawn_blocking(read).await??)
            }
            None => download(&arguments.remote, parts).await,
        }
    };
    let mut signals = StopSignals::listen()?;
    tokio::select! {
        sent = source => sent?,
        () = signals.next() => anyhow::bail!("interrupted; no backup was written"),
    }
    checked
        .await?
        .with_context(|| format!("no backup was written to {}", path.display()))?;
    let bytes = partial
        .persist(&path)
        .map_err(|error| error.error)?
        .metadata()?
        .len();
    File::open(directory)?.sync_all()?;
    output::line(format_args!(
        "Wrote {} ({}); its checksums match.",
        path.display(),
        output::size(bytes)
    ))
}

async fn download(remote: &Remote, parts: mpsc::Sender<Bytes>) -> anyhow::Result<()> {
    let mut client = remote.client()?;
    client.get("/readyz").send_with_failover().await?;
    let mut body = client
        .get("/admin/backup")
        .timeout(PREPARATION_TIME_MAX)
        .stream()
        .await?;
    while let Some(frame) = tokio::time::timeout(SILENCE_MAX, body.frame())
        .await
        .context("the node stopped sending")?
    {
        if let Ok(part) = frame.context("the download broke off")?.into_data()
            && parts.send(part).await.is_err()
        {
            break;
        }
    }
    Ok(())
}

/// Writes an archive to a file as it is read.
struct Copy {
    received: mpsc::Receiver<Bytes>,
    part: Bytes,
    file: File,
    write_error: Option<io::Error>,
}

impl Copy {
    fn check(mut self) -> anyhow::Result<()> {
        let mut progress = Progress::default();
        let checked = archive::unpack(&mut self, None, |done, total| {
            progress.show_bytes(done, total)
        });
        self.write_error.map_or(Ok(()), Err)?;
        checked?;
        Ok(self.file.sync_all()?)
    }
}

impl Read for Copy {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.part.is_empty() {
            let Some(part) = self.received.blocking_recv() else {
                return Ok(0);
            };
            if let Err(error) = self.file.write_all(&part) {
                return Err(self.write_error.insert(error).kind().into());
            }
            self.part = part;
        }
        (&mut self.part).reader().read(buffer)
    }
}

pub fn restore(arguments: &RestoreArguments) -> anyhow::Result<()> {
    let RestoreArguments {
        file,
        data_dir,
        node_id,
    } = arguments;
    let context = || format!("cannot restore {}", file.display());
    let (input, mut progress) = (
        BufReader::new(File::open(file).with_context(context)?),
        Progress::default(),
    );
    quorate_cluster::backup::restore(input, data_dir, *node_id, |done, total| {
        progress.show_bytes(done, total)
    })
    .with_context(context)?;
    drop(progress);
    output::line(format_args!(
        "Restored. Start the new cluster with `quorate serve --node-id {node_id} --data-dir {}`.\n\
         For more nodes, give all of them the same --peers, and the others empty data directories.",
        data_dir.display()
    ))
}
