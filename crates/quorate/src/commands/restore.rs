//! `quorate restore`: makes the data directory of a new cluster's first node from a backup.

use std::fs::File;
use std::io::{BufReader, Cursor, Read};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::{Args, value_parser};
use quorate_cluster::NodeId;
use quorate_cluster::backup::restore_with_ttls;
use quorate_state_machine::{RestoreReport, Ttls};

use super::common::counted;
use crate::output::{self, Progress};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

#[derive(Debug, Args)]
pub struct Arguments {
    /// A file from `quorate backup`; - is standard input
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
    #[arg(
        long,
        value_name = "N",
        env = "QUORATE_NODE_ID",
        default_value_t = 1,
        value_parser = value_parser!(u64).range(1..)
    )]
    node_id: NodeId,
    /// Add the time since the backup to the lives of messages and subscriptions
    #[arg(long)]
    extend_ttls: bool,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let Arguments {
        file,
        data_dir,
        node_id,
        extend_ttls,
    } = arguments;
    let ttls = if *extend_ttls {
        Ttls::Extend
    } else {
        Ttls::Keep
    };
    let context = || format!("cannot restore {}", file.display());
    let input: Box<dyn Read> = match file.as_os_str() == "-" {
        true => Box::new(std::io::stdin()),
        false => Box::new(BufReader::new(File::open(file).with_context(context)?)),
    };
    let input = refuse_gzip(input).with_context(context)?;

    let mut progress = Progress::default();
    let show_progress = |done, total| progress.show_bytes(done, total);
    let report =
        restore_with_ttls(input, data_dir, *node_id, ttls, show_progress).with_context(context)?;
    drop(progress);

    output::line(format_args!(
        "Restored. Start the new cluster with \
         `quorate serve --node-id {node_id} --data-dir {}`.\n\
         For more nodes, give all of them the same --peers, and the others empty data directories.",
        data_dir.display()
    ))?;
    output::line(
        "Add the usual settings to that command. A backup holds none, and a node without them \
         asks for no token.\n\
         Tokens are as of the backup: those revoked since work again, and those made since are \
         gone. See `quorate token list`.",
    )?;
    print_ttls(&report, ttls)
}

/// Gives back the whole input, unless it begins as gzip's output does.
fn refuse_gzip(mut input: impl Read) -> anyhow::Result<impl Read> {
    let mut start = Vec::new();
    let mut head = input.by_ref().take(GZIP_MAGIC.len() as u64);
    head.read_to_end(&mut start)?;
    ensure!(
        start != GZIP_MAGIC,
        "not a quorate backup, but a gzip file; try `gunzip -c FILE | quorate restore -`"
    );
    Ok(Cursor::new(start).chain(input))
}

fn print_ttls(report: &RestoreReport, ttls: Ttls) -> anyhow::Result<()> {
    if ttls == Ttls::Extend {
        output::line(format_args!(
            "Gave the {} since the backup back to {} and {}.",
            counted(report.gap_ms.div_ceil(1000), "second"),
            counted(report.messages_extended, "message"),
            counted(report.subscriptions_extended, "subscription"),
        ))?;
    }

    let mut expiring = counted(report.messages_expiring, "message");
    if report.subscriptions_expiring > 0 {
        expiring += " and ";
        expiring += &counted(report.subscriptions_expiring, "subscription");
    }
    output::line(format_args!("{expiring} will expire as the node starts."))?;

    if report.dead_letters > 0 {
        output::line(format_args!(
            "Of those messages, {} will move to a dead-letter queue instead of being dropped.",
            report.dead_letters
        ))?;
    }

    let has_losses = report.messages_expiring + report.subscriptions_expiring > 0;
    if has_losses && ttls == Ttls::Keep {
        output::line("To keep them, restore again with --extend-ttls, into an empty directory.")?;
    }
    Ok(())
}
