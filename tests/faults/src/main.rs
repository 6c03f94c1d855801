//! Runs real nodes through faults, and checks what their clients saw. `docs/faults.md` has the
//! method.
//!
//! A trial founds a cluster, keeps clients busy on it, and plays one scenario of faults. Every
//! request goes into a history with its start, its end and its outcome. Only afterwards is the
//! history judged, so the clients need not know what the right answer was. Each part below uses
//! only those above it:
//!
//! | Part | Job |
//! |---|---|
//! | `history/`, `queues.rs` | The record of requests, and the names of the queues |
//! | `check/` | Finds anomalies in a history |
//! | `rig/` | The machines: namespaces, disks, clocks and the network |
//! | `workload/` | The clients |
//! | `cluster.rs` | Nodes and clients together, as an operator handles them |
//! | `faults/` | One function for each fault, and their seeded schedule |
//! | `audit.rs` | The last reads of a trial |
//! | `scenarios/` | Fixed sequences of faults, each with an outcome of its own to assert |
//! | `trial.rs` | One scenario, from the founding to the verdict |

mod audit;
mod check;
mod cluster;
mod faults;
mod history;
mod queues;
mod rig;
mod scenarios;
mod trial;
mod workload;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};

use crate::check::Tally;
use crate::faults::Fault;
use crate::rig::network::Network;
use crate::rig::sandbox;
use crate::scenarios::Scenario;
use crate::trial::Trial;

/// A longer schedule is split over several clusters, so that a failure is quick to replay.
const FAULTS_PER_CLUSTER: usize = 50;

/// Runs a cluster through faults and checks its history. Needs root.
#[derive(Parser)]
struct Arguments {
    /// The quorate binary to test
    #[arg(long, value_name = "PATH")]
    binary: PathBuf,
    /// The earlier release that the upgrade scenario begins with
    #[arg(long, value_name = "PATH", requires = "old_version")]
    old_binary: Option<PathBuf>,
    /// The newest version of the commands that it knows
    #[arg(long, value_name = "N", requires = "old_binary")]
    old_version: Option<u32>,
    /// Decides the faults and the clients' choices [default: random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// How many faults the seeded schedule has
    #[arg(long, value_name = "N", default_value_t = 38)]
    faults: usize,
    /// Run only the seeded schedule, with only these kinds of fault
    #[arg(long, value_name = "KIND,...", value_delimiter = ',')]
    only: Vec<Fault>,
    /// Run only these scenarios
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    scenario: Vec<Scenario>,
    /// Where a failed scenario leaves its history and logs
    #[arg(long, value_name = "DIR", default_value_os_t = std::env::temp_dir())]
    keep_in: PathBuf,
}

impl Arguments {
    fn trials(&self, seed: u64) -> Vec<Trial> {
        let kinds = if self.only.is_empty() {
            Fault::value_variants()
        } else {
            &self.only
        };
        let scenarios = match (&self.scenario[..], &self.only[..]) {
            ([], []) => Scenario::value_variants()
                .iter()
                .copied()
                .filter(|one| one.runs_by_default())
                .collect(),
            ([], _) => vec![Scenario::Random],
            (named, _) => named.to_vec(),
        };

        let mut trials = Vec::new();
        for scenario in scenarios {
            let trial = |seed, fault_count| Trial {
                scenario,
                setup: scenario.setup(self.old_version),
                seed,
                kinds: kinds.to_vec(),
                fault_count,
            };
            if scenario != Scenario::Random {
                trials.push(trial(seed, 0));
                continue;
            }

            for done in (0..self.faults).step_by(FAULTS_PER_CLUSTER) {
                let fault_count = FAULTS_PER_CLUSTER.min(self.faults - done);
                trials.push(trial(seed.wrapping_add(done as u64), fault_count));
            }
        }
        trials
    }
}

fn main() -> anyhow::Result<ExitCode> {
    let arguments = Arguments::parse();
    if !sandbox::is_inside() {
        return sandbox::run_inside();
    }
    sandbox::prepare(&arguments.binary, arguments.old_binary.as_deref())?;
    tokio::runtime::Runtime::new()?.block_on(run(arguments))
}

async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let seed = arguments
        .seed
        .unwrap_or_else(|| rand::random::<u32>().into());
    println!("seed {seed}");
    let network = Network::build().await?;
    let trials = arguments.trials(seed);

    let mut failed = 0;
    let mut survived = BTreeMap::<Fault, usize>::new();
    let mut judged = Tally::default();
    for trial in &trials {
        if trial.run(&network, &arguments.keep_in, &mut judged).await? {
            for (fault, _) in trial.schedule() {
                *survived.entry(fault).or_default() += 1;
            }
        } else {
            failed += 1;
        }
    }

    print!("judged in all:\n{judged}");
    if !survived.is_empty() {
        let counts: Vec<_> = survived
            .iter()
            .map(|(kind, count)| format!("{count} {}", kind.name()))
            .collect();
        let total: usize = survived.values().sum();
        println!("{total} scheduled faults survived: {}", counts.join(", "));
    }
    println!("{} passed, {failed} failed", trials.len() - failed);
    Ok(if failed == 0 {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
