//! `quorate restore`: makes the data directory of a new cluster's first node from a backup.

use std::fs::File;
use std::io::BufReader;
use std::path::PathBuf;

use anyhow::Context;
use clap::{Args, value_parser};
use quorate_cluster::NodeId;

use crate::output::{self, Progress};

#[derive(Debug, Args)]
pub struct Arguments {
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
    #[arg(
        long,
        value_name = "N",
        env = "QUORATE_NODE_ID",
        default_value_t = 1,
        value_parser = value_parser!(u64).range(1..)
    )]
    node_id: NodeId,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let Arguments {
        file,
        data_dir,
        node_id,
    } = arguments;
    let context = || format!("cannot restore {}", file.display());
    let input = BufReader::new(File::open(file).with_context(context)?);

    let mut progress = Progress::default();
    let show_progress = |done, total| progress.show_bytes(done, total);
    quorate_cluster::backup::restore(input, data_dir, *node_id, show_progress)
        .with_context(context)?;
    drop(progress);

    output::line(format_args!(
        "Restored. Start the new cluster with \
         `quorate serve --node-id {node_id} --data-dir {}`.\n\
         For more nodes, give all of them the same --peers, and the others empty data directories.",
        data_dir.display()
    ))
}
