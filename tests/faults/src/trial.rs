//! One scenario on a new cluster, from its founding to the verdict.

use std::collections::HashSet;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::check::{self, Case, Tally};
use crate::cluster::{Cluster, sleep_ms};
use crate::faults::{Choices, Fault, schedule};
use crate::history::sqs::Action;
use crate::history::{Event, Op};
use crate::rig::network::Network;
use crate::rig::node::Setup;
use crate::scenarios::Scenario;
use crate::workload::start_subscriber;

pub struct Trial {
    pub scenario: Scenario,
    pub setup: Setup,
    pub seed: u64,
    /// What the schedule is drawn from, and its length.
    pub kinds: Vec<Fault>,
    pub fault_count: usize,
}

impl Trial {
    pub fn schedule(&self) -> Vec<(Fault, u64)> {
        schedule(self.seed, &self.kinds, self.fault_count)
    }

    /// Prints the result, and says whether the trial passed. One that fails leaves its logs under
    /// `keep_in`. Adds the cases that it judged to the `total`.
    pub async fn run(&self, network: &Network, keep_in: &Path, total: &mut Tally) -> Result<bool> {
        let started = Instant::now();
        let name = self.scenario.name();
        std::fs::create_dir_all(keep_in)?;
        let folder = tempfile::Builder::new()
            .prefix(&format!("quorate-faults-{name}-"))
            .tempdir_in(keep_in)?;
        let mut cluster = Cluster::new(
            self.setup.clone(),
            network.clone(),
            folder.path(),
            self.seed,
        );

        let played = self.play(&mut cluster).await;
        cluster.shut_down();
        cluster.workload.stop().await;

        let events = cluster.history.events();
        let mut verdict = check::history(&events);
        verdict.judged.add_all(&cluster.judged);
        total.add_all(&verdict.judged);
        let played = played.and_then(|()| require_enough(&verdict.judged));
        let passed = played.is_ok() && verdict.anomalies.is_empty();

        println!(
            "{} {name} in {:.1} s: {}, {} claims judged for order, {} short histories",
            if passed { "ok    " } else { "FAILED" },
            started.elapsed().as_secs_f64(),
            summary(&events),
            verdict.judged.get(Case::ClaimOrder),
            verdict.judged.get(Case::ShortHistory)
        );
        if !passed {
            let problems = played
                .err()
                .map(|error| format!("{error:#}\n"))
                .unwrap_or_default()
                + &verdict.to_string();
            problems.lines().for_each(|line| println!("  {line}"));
            cluster.history.save(folder.path())?;
            println!(
                "  history and logs: {}\n  replay: {}",
                folder.keep().display(),
                self.arguments()
            );
        }
        Ok(passed)
    }

    async fn play(&self, cluster: &mut Cluster) -> Result<()> {
        cluster.found().await?;
        let subscriber = start_subscriber(cluster.history.clone()).await?;
        cluster.prepare_queues(&subscriber.url).await?;
        if self.setup.old_version.is_none() {
            cluster.await_newest_version().await?;
        }
        cluster.workload.start();
        sleep_ms(500).await;
        self.scenario
            .play(cluster, &mut Choices::new(self.seed), &self.schedule())
            .await
    }

    fn arguments(&self) -> String {
        let mut text = format!("--scenario {} --seed {}", self.scenario.name(), self.seed);
        if self.scenario == Scenario::Random {
            let kinds: Vec<_> = self.kinds.iter().map(|kind| kind.name()).collect();
            text += &format!(" --faults {} --only {}", self.fault_count, kinds.join(","));
        }
        text
    }
}

fn require_enough(judged: &Tally) -> Result<()> {
    let shortfalls = judged.shortfalls();
    ensure!(
        shortfalls.is_empty(),
        "too little was judged: {}",
        shortfalls.join(", ")
    );
    Ok(())
}

fn summary(events: &[Event]) -> String {
    let posts = events
        .iter()
        .filter(|event| matches!(event.op, Op::Post { .. }));
    let acknowledged: HashSet<_> = posts
        .flat_map(|event| event.outcome.messages())
        .map(|message| message.token)
        .collect();
    let sends = events
        .iter()
        .filter(|event| matches!(event.op, Op::Sqs(Action::Send { .. })));
    let sent: HashSet<_> = sends
        .flat_map(|event| event.outcome.sqs_messages())
        .map(|message| message.token)
        .collect();
    let notifications = events
        .iter()
        .filter(|event| matches!(event.op, Op::Notify { .. }))
        .count();
    let requests = events.len() - notifications;
    let uncertain = events.iter().filter(|event| event.outcome.is_uncertain());

    format!(
        "{requests} requests ({} with unknown outcome), {} messages acknowledged by REST and {} by \
         SQS, {notifications} notifications",
        uncertain.count(),
        acknowledged.len(),
        sent.len()
    )
}
