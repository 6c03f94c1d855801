//! A cluster under load, as its operator sees and handles it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Output};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use futures::future::join_all;
use http::Method;
use quorate_harness::Signal;
use serde_json::json;

use crate::check::{self, StateHash, Tally};
use crate::history::{History, NodeId, Op};
use crate::queues::{
    DEAD_LETTER_QUEUE, FRAGILE_QUEUE, KEPT_QUEUE, REJECTED_QUEUE, REJECTING_QUEUE, SUBSCRIBED_QUEUE,
};
use crate::rig::client::{client, get, status};
use crate::rig::hosts::{api_address, peer_address};
use crate::rig::network::{Cut, Network};
use crate::rig::node::{Node, Release, Setup, Start};
use crate::workload::{Workload, sqs};

/// For what must happen in the end. Only a failing run waits this long, so it can suit a very busy
/// machine.
const PATIENCE: Duration = Duration::from_secs(45);
const POLL_INTERVAL: Duration = Duration::from_millis(40);

pub struct Cluster {
    pub history: Arc<History>,
    pub workload: Workload,
    pub network: Network,
    pub members: Vec<NodeId>,
    /// For the nodes that are made from now on.
    pub setup: Setup,
    /// The cases that were judged apart from the history.
    pub judged: Tally,
    nodes: BTreeMap<NodeId, Node>,
    folder: PathBuf,
}

pub async fn sleep_ms(ms: u64) {
    tokio::time::sleep(Duration::from_millis(ms)).await;
}

async fn output_of(release: Release, arguments: &str) -> Result<Output> {
    let mut command = Command::new("timeout");
    command
        .args([&PATIENCE.as_secs().to_string(), release.binary()])
        .args(arguments.split(' '));
    Ok(tokio::task::spawn_blocking(move || command.output()).await??)
}

impl Cluster {
    pub fn new(setup: Setup, network: Network, folder: &Path, seed: u64) -> Self {
        let history = Arc::new(History::new());
        Self {
            workload: Workload::new(history.clone(), seed),
            history,
            network,
            members: (1..=setup.founders).collect(),
            setup,
            judged: Tally::default(),
            nodes: BTreeMap::new(),
            folder: folder.to_owned(),
        }
    }

    /// Starts the founders, and waits until they all serve.
    pub async fn found(&mut self) -> Result<()> {
        self.network.heal()?;
        for id in self.members.clone() {
            self.create(id, Start::Founder)?;
            self.start(id)?;
        }
        self.set_members(self.members.clone());
        self.recover().await
    }

    pub async fn prepare_queues(&mut self, subscriber: &str) -> Result<()> {
        let dead_letters = json!({"_max_claim_count": 1, "_dead_letter_queue": DEAD_LETTER_QUEUE});
        let rejections = json!({"_dead_letter_queue": REJECTED_QUEUE});
        let subscription = json!({"subscriber": subscriber, "ttl": 12 * 3600});
        let requests = [
            (Method::PUT, DEAD_LETTER_QUEUE.to_owned(), json!({})),
            (Method::PUT, FRAGILE_QUEUE.to_owned(), dead_letters),
            (Method::PUT, REJECTED_QUEUE.to_owned(), json!({})),
            (Method::PUT, REJECTING_QUEUE.to_owned(), rejections),
            (
                Method::POST,
                format!("{SUBSCRIBED_QUEUE}/subscriptions"),
                subscription,
            ),
        ];

        for (method, below_queues, body) in requests {
            let path = format!("/v2/queues/{below_queues}");
            let succeeds = async |cluster: &mut Self| {
                let mut client = client(cluster.members[0]);
                let request = client.request(method.clone(), &path).json(&body);
                request.send().await.ok()?.into_success().ok()
            };
            self.until(&format!("{method} {path} to succeed"), succeeds)
                .await?;
        }
        Ok(())
    }

    /// Waits until every member has the newest version on. Then makes the queues that need it, and
    /// lets the clients use it.
    pub async fn await_newest_version(&mut self) -> Result<()> {
        let is_on = async |cluster: &mut Self| {
            let views = join_all(cluster.members.iter().map(|&id| status(id))).await;
            views
                .iter()
                .all(|view| view["version"] == quorate_state_machine::VERSION)
                .then_some(())
        };
        self.until("the newest version to come on", is_on).await?;

        for queue in sqs::queues() {
            let is_made = async |cluster: &mut Self| {
                let mut client = client(cluster.members[0]);
                sqs::create_queue(&mut client, &queue).await.ok()
            };
            self.until(&format!("SQS to make {queue}"), is_made).await?;
        }
        self.workload.use_version_2();
        Ok(())
    }

    /// Makes a node with an empty disk, in place of any that had this id.
    pub fn create(&mut self, id: NodeId, start: Start) -> Result<&mut Node> {
        self.nodes.remove(&id);
        let node = Node::new(id, start, &self.setup, &self.folder)?;
        Ok(self.nodes.entry(id).or_insert(node))
    }

    pub fn node(&mut self, id: NodeId) -> &mut Node {
        self.nodes
            .get_mut(&id)
            .expect("a node that has been started")
    }

    /// The members that are not among `these`.
    pub fn others(&self, these: &[NodeId]) -> Vec<NodeId> {
        self.members
            .iter()
            .copied()
            .filter(|id| !these.contains(id))
            .collect()
    }

    /// The members that run this release.
    pub fn running(&self, release: Release) -> Vec<NodeId> {
        self.members
            .iter()
            .copied()
            .filter(|id| self.nodes[id].release == release)
            .collect()
    }

    pub fn majority(&self) -> usize {
        self.members.len() / 2 + 1
    }

    fn set_members(&mut self, members: Vec<NodeId>) {
        self.workload.router()(members.clone());
        self.members = members;
    }

    pub fn start(&mut self, id: NodeId) -> Result<()> {
        let binary = self.node(id).release.binary();
        self.history.note(format!("start {id} with {binary}"));
        self.node(id).start()
    }

    /// Starts a node with an empty directory and `--join`.
    pub fn start_empty(&mut self, id: NodeId) -> Result<()> {
        self.create(id, Start::Joiner)?;
        self.start(id)
    }

    pub fn signal(&mut self, ids: &[NodeId], signal: Signal) -> Result<()> {
        self.history.note(format!("{signal:?} to {ids:?}"));
        ids.iter().try_for_each(|&id| self.node(id).signal(signal))
    }

    /// All at the same moment.
    pub fn kill(&mut self, ids: &[NodeId]) -> Result<()> {
        self.check_running(None)?;
        self.signal(ids, Signal::KILL)?;
        ids.iter().for_each(|&id| self.node(id).kill());
        Ok(())
    }

    pub async fn stop_gracefully(&mut self, id: NodeId) -> Result<()> {
        self.signal(&[id], Signal::TERM)?;
        let status = self.exit_of(id).await?;
        ensure!(
            status.success(),
            "node {id} ended with {status} on SIGTERM: {}",
            self.node(id).last_log_line()
        );
        Ok(())
    }

    pub fn cut(&self, cuts: &[Cut]) -> Result<()> {
        self.history.note(format!("cut {cuts:?}"));
        self.network.cut(cuts)
    }

    /// Fails if a node has stopped by itself.
    pub fn check_running(&mut self, except: Option<NodeId>) -> Result<()> {
        for (id, node) in self.nodes.iter_mut().filter(|(id, _)| Some(**id) != except) {
            ensure!(
                !node.passed_memory_cap(),
                "node {id} passed the memory cap, and was killed"
            );
            if let Some(status) = node.exited() {
                bail!(
                    "node {id} stopped by itself ({status}): {}",
                    node.last_log_line()
                );
            }
        }
        Ok(())
    }

    /// Polls until `attempt` gives a value. No node may stop meanwhile.
    pub async fn until<T>(
        &mut self,
        what: &str,
        attempt: impl AsyncFnMut(&mut Self) -> Option<T>,
    ) -> Result<T> {
        self.poll(what, None, attempt).await
    }

    /// Like [`until`](Self::until), but it is for `attempt` to notice if `expected_exit` stops.
    pub async fn poll<T>(
        &mut self,
        what: &str,
        expected_exit: Option<NodeId>,
        mut attempt: impl AsyncFnMut(&mut Self) -> Option<T>,
    ) -> Result<T> {
        let started = Instant::now();
        loop {
            if let Some(value) = attempt(self).await {
                return Ok(value);
            }
            self.check_running(expected_exit)?;
            ensure!(
                started.elapsed() < PATIENCE,
                "waited {PATIENCE:?} in vain for {what}"
            );
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    pub async fn exit_of(&mut self, id: NodeId) -> Result<ExitStatus> {
        self.poll(&format!("node {id} to stop"), Some(id), async |cluster| {
            cluster.node(id).exited()
        })
        .await
    }

    /// The leader that a majority names.
    pub async fn leader(&mut self) -> Result<NodeId> {
        self.until("a leader", async |cluster| {
            let views = join_all(cluster.members.iter().map(|&id| status(id))).await;
            let votes = |id: &NodeId| views.iter().filter(|view| view["leader"] == *id).count();
            cluster
                .members
                .iter()
                .copied()
                .find(|id| votes(id) >= cluster.majority())
        })
        .await
    }

    /// Waits until `count` of these nodes each acknowledge a post in one round.
    pub async fn served_by(&mut self, count: usize, ids: &[NodeId]) -> Result<()> {
        let is_served =
            async |cluster: &mut Self| (cluster.post_to_each(ids).await >= count).then_some(());
        let what = format!("{count} of the nodes {ids:?} to take posts");
        self.until(&what, is_served).await
    }

    /// Waits until all members but the `sick` one follow one of their own, and each acknowledge a
    /// post in one round.
    pub async fn served_without(&mut self, sick: NodeId, may_stop: bool) -> Result<()> {
        let others = self.others(&[sick]);
        let is_served = async |cluster: &mut Self| {
            let views = join_all(others.iter().map(|&id| status(id))).await;
            others
                .iter()
                .find(|&&id| views.iter().all(|view| view["leader"] == id))?;
            (cluster.post_to_each(&others).await == others.len()).then_some(())
        };
        let what = format!("the nodes {others:?} to lead and take posts");
        self.poll(&what, may_stop.then_some(sick), is_served).await
    }

    /// Says how many acknowledged theirs.
    async fn post_to_each(&self, ids: &[NodeId]) -> usize {
        let post = async |&id: &NodeId| self.workload.session().post(id, KEPT_QUEUE, 1, 0).await;
        join_all(ids.iter().map(post))
            .await
            .iter()
            .filter(|outcome| outcome.succeeded())
            .count()
    }

    /// Heals the network, and waits until every member serves.
    pub async fn recover(&mut self) -> Result<()> {
        self.history.note("heal");
        self.network.heal()?;
        self.served_by(self.members.len(), &self.members.clone())
            .await?;
        self.history.note("recovered");
        self.check_running(None)
    }

    /// Runs `quorate` once, and gives what it printed. It must succeed.
    pub async fn run(&self, release: Release, arguments: &str) -> Result<String> {
        self.history
            .note(format!("{} {arguments}", release.binary()));
        let output = output_of(release, arguments).await?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "`{} {arguments}` failed: {}",
            release.binary(),
            complaint.trim()
        );
        Ok(String::from_utf8(output.stdout)?)
    }

    /// Runs `quorate cluster ...` until it succeeds. `URL` stands for the members other than
    /// `subject`.
    pub async fn administer(&mut self, subject: NodeId, arguments: &str) -> Result<()> {
        let urls: Vec<_> = self
            .others(&[subject])
            .into_iter()
            .map(api_address)
            .collect();
        let line = arguments.replace("URL", &urls.join(","));
        let mut has_tried = false;

        let succeeds = async |cluster: &mut Self| {
            let output = output_of(Release::New, &line).await.ok()?;
            let status = output.status;
            let complaint = String::from_utf8_lossy(&output.stderr);
            let note = format!("quorate {arguments}: {status} {}", complaint.trim());
            cluster.history.note(note);

            // An earlier try may have removed the node without hearing so.
            let is_gone = has_tried && complaint.contains("is not one of the members");
            has_tried = true;
            (status.success() || is_gone).then_some(())
        };
        self.until(&format!("`quorate {arguments}` to succeed"), succeeds)
            .await
    }

    /// The node must be running, and waiting to join.
    pub async fn add(&mut self, id: NodeId) -> Result<()> {
        let command = format!("cluster add {id}={} --url URL", peer_address(id));
        self.administer(id, &command).await?;
        self.set_members([self.others(&[id]), vec![id]].concat());
        Ok(())
    }

    pub async fn remove(&mut self, id: NodeId) -> Result<()> {
        self.administer(id, &format!("cluster remove {id} --url URL"))
            .await?;
        self.discard(id);
        Ok(())
    }

    /// Does away with a node that has been removed.
    pub fn discard(&mut self, id: NodeId) {
        self.set_members(self.others(&[id]));
        self.nodes.remove(&id);
    }

    /// Pauses the load until all members are at one index. They must then have one state.
    pub async fn compare_replicas(&mut self) -> Result<()> {
        let _paused = self.workload.pause().await;
        let matched = self.until("the replicas to reach one index", async |cluster| {
            cluster
                .replicas_match()
                .await
                .map(|all| all.then_some(()))
                .transpose()
        });
        matched.await?
    }

    /// Whether all members are at one index now, which is rare unless the load is paused. It is an
    /// error if two at the same index differ.
    pub async fn replicas_match(&mut self) -> Result<bool> {
        let hash = async |&id: &NodeId| {
            let (_, reply) = get(id, "/admin/state-hash").await?;
            Some((id, serde_json::from_value::<StateHash>(reply).ok()?))
        };
        let hashes: Vec<_> = join_all(self.members.iter().map(hash))
            .await
            .into_iter()
            .flatten()
            .collect();

        let verdict = check::replicas(&hashes);
        ensure!(verdict.anomalies.is_empty(), "{verdict}");
        self.judged.add_all(&verdict.judged);

        let at_one_index = hashes
            .iter()
            .all(|(_, hash)| hash.index == hashes[0].1.index);
        Ok(hashes.len() == self.members.len() && at_one_index)
    }

    /// Puts all that a queue holds into the history.
    pub async fn list(&mut self, id: NodeId, queue: &str) -> Result<()> {
        let mut session = self.workload.session();
        self.until("a listing", async |_| {
            let listed = session.call(id, queue, Op::List).await;
            listed.succeeded().then_some(())
        })
        .await
    }

    pub fn shut_down(&mut self) {
        self.nodes.values_mut().for_each(Node::kill);
    }
}
