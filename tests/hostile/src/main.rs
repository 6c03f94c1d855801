//! The `hostile` benchmark: each load alone on a new cluster, and then together those that can
//! share one.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Parser;
use clap::builder::PossibleValuesParser;
use quorate_hostile::{LOADS, Report, Size, benchmark};
use tokio::signal::unix::{SignalKind, signal};

const TOGETHER: &str = "together";

/// Runs costly, legal requests against three nodes that it starts on loopback, each capped at 512
/// MB.
#[derive(Parser)]
#[command(args_override_self = true)]
struct Options {
    /// A release build of quorate
    #[arg(long, value_name = "FILE")]
    binary: PathBuf,
    /// The loads to run, instead of all
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = names())]
    only: Vec<String>,
    /// The length of a load, once it is set up; three times this for the loads together
    #[arg(long, value_name = "N", default_value_t = 5)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// Use the fault suite's small sizes, which a debug build can bear
    #[arg(long)]
    short: bool,
    /// Where the nodes' data goes
    #[arg(long, value_name = "DIR", default_value_os_t = std::env::temp_dir())]
    data_dir: PathBuf,
}

fn names() -> PossibleValuesParser {
    PossibleValuesParser::new(LOADS.iter().map(|load| load.name).chain([TOGETHER]))
}

#[tokio::main]
async fn main() -> Result<ExitCode> {
    let options = Options::parse();
    ensure!(
        options.binary.is_file(),
        "there is no {}",
        options.binary.display()
    );
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;

    // Dropping the run stops its nodes and removes their data.
    tokio::select! {
        passed = run(&options) => Ok(if passed? { ExitCode::SUCCESS } else { ExitCode::FAILURE }),
        _ = interrupt.recv() => Ok(ExitCode::from(130)),
        _ = terminate.recv() => Ok(ExitCode::from(143)),
    }
}

/// Says whether everything passed.
async fn run(options: &Options) -> Result<bool> {
    let binary = options.binary.canonicalize()?;
    let size = if options.short {
        Size::Short
    } else {
        Size::Full
    };
    let duration = Duration::from_secs(options.seconds);
    let is_chosen =
        |name: &str| options.only.is_empty() || options.only.iter().any(|chosen| chosen == name);
    let mut missed = Vec::new();

    for load in LOADS.iter().filter(|load| is_chosen(load.name)) {
        let reports = benchmark(&binary, &options.data_dir, &[load], size, duration).await?;
        let report = Report::joined(load.name, reports);
        println!("{report}");
        if !report.passed() {
            missed.push(load.name);
        }
    }

    if is_chosen(TOGETHER) {
        println!("\nTogether:");
        let loads: Vec<_> = LOADS.iter().filter(|load| load.can_share()).collect();
        let reports = benchmark(&binary, &options.data_dir, &loads, size, duration * 3).await?;
        reports.iter().for_each(|report| println!("{report}"));
        if !reports.iter().all(Report::passed) {
            missed.push(TOGETHER);
        }
    }

    if !missed.is_empty() {
        println!("\nMissed: {}", missed.join(","));
    }
    Ok(missed.is_empty())
}
