//! The benchmark's three nodes on loopback, each under the memory cap.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, bail, ensure};
use parking_lot::Mutex;
use quorate_harness::{
    PATIENCE, Port, Process, ServeCommand, Signal, client, get_json, is_ready, peer_list,
    try_eventually,
};
use tempfile::TempDir;
use tokio::time::sleep;

use crate::memory::{MB, MEMORY_CAP_BYTES, MemoryCap};

const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub struct Cluster {
    binary: PathBuf,
    flags: Vec<&'static str>,
    /// The nodes' `ulimit -n`.
    files_max: Option<u32>,
    nodes: Vec<Node>,
    /// Empty while the cluster is down.
    processes: Mutex<Vec<CappedProcess>>,
    term_at_start: AtomicU64,
    root: TempDir,
}

struct Node {
    id: u64,
    api: Port,
    peer: Port,
}

struct CappedProcess {
    process: Process,
    cap: MemoryCap,
    /// Kept once it is seen, since both the loads and the benchmark ask.
    exit_status: Option<ExitStatus>,
}

impl Cluster {
    /// Not yet started. It has the default settings, but for `flags`.
    pub fn new(
        binary: &Path,
        data: &Path,
        flags: Vec<&'static str>,
        files_max: Option<u32>,
    ) -> Result<Self> {
        std::fs::create_dir_all(data)?;
        Ok(Self {
            binary: binary.to_owned(),
            flags,
            files_max,
            nodes: (1..=3)
                .map(|id| Node {
                    id,
                    api: Port::reserve(),
                    peer: Port::reserve(),
                })
                .collect(),
            processes: Mutex::default(),
            term_at_start: AtomicU64::new(0),
            root: TempDir::with_prefix_in("hostile-", data)?,
        })
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.nodes
            .iter()
            .map(|node| (Ipv4Addr::LOCALHOST, node.api.number).into())
            .collect()
    }

    /// Starts the nodes, and says how long they took to be ready.
    pub async fn start(&self) -> Result<Duration> {
        let started = Instant::now();
        for node in &self.nodes {
            let process = self.spawn(node)?;
            self.processes.lock().push(process);
        }
        for node in &self.nodes {
            let mut client = client(&node.api.address());
            try_eventually(async || is_ready(&mut client).await.then_some(()))
                .await
                .with_context(|| format!("a node did not serve /readyz in {PATIENCE:?}"))?;
        }

        let time = started.elapsed();
        self.term_at_start.store(self.term().await?, Relaxed);
        Ok(time)
    }

    /// `kill -9` of all nodes. Gives the highest of their peak resident sizes.
    pub fn kill(&self) -> u64 {
        let processes = std::mem::take(&mut *self.processes.lock());
        let peaks = processes.iter().map(|capped| capped.cap.peak_bytes());
        let peak_bytes = peaks.max().unwrap_or(0);

        // All die at one moment. Dropping them then waits until they are gone.
        for capped in &processes {
            capped.process.signal(Signal::KILL).ok();
        }
        peak_bytes
    }

    /// Stops the nodes and removes their data. They cannot start again, since their logs have
    /// nowhere to go.
    pub fn destroy(&self) {
        self.kill();
        std::fs::remove_dir_all(self.root.path()).ok();
    }

    /// Fails if there has been an election since the nodes were ready, or if one has died.
    pub async fn check_term(&self) -> Result<()> {
        let before = self.term_at_start.load(Relaxed);
        let after = self.term().await?;
        ensure!(
            after == before,
            "an election: the term went from {before} to {after}"
        );
        self.check_alive()
    }

    pub fn check_alive(&self) -> Result<()> {
        for (node, capped) in self.nodes.iter().zip(self.processes.lock().iter_mut()) {
            let id = node.id;
            let cap_mb = MEMORY_CAP_BYTES / MB;
            ensure!(
                !capped.cap.is_exceeded(),
                "node {id} passed {cap_mb} MB, and was killed"
            );

            capped.exit_status = capped.exit_status.or(capped.process.take_exit_status());
            if let Some(status) = capped.exit_status {
                let reason = capped.process.last_log_line();
                bail!("node {id} ended with {status}: {reason}");
            }
        }
        Ok(())
    }

    /// Resolves if a node dies other than by [`Self::kill`].
    pub async fn death(&self) -> Error {
        loop {
            if let Err(death) = self.check_alive() {
                return death;
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// The size of the largest node's state. The log is left out, since it has a bound of its own.
    pub fn state_bytes(&self) -> u64 {
        self.nodes
            .iter()
            .map(|node| state_bytes_in(&self.data_dir(node), false))
            .max()
            .unwrap_or(0)
    }

    /// The highest that any node has.
    async fn term(&self) -> Result<u64> {
        let mut highest = 0;
        for node in &self.nodes {
            let mut client = client(&node.api.address());
            let status = try_eventually(async || get_json(&mut client, "/admin/cluster").await)
                .await
                .with_context(|| format!("a node did not serve /admin/cluster in {PATIENCE:?}"))?;
            let term = status["term"].as_u64();
            highest = highest.max(term.context("a node's status has no term")?);
        }
        Ok(highest)
    }

    fn spawn(&self, node: &Node) -> Result<CappedProcess> {
        let mut process = Process::new(self.data_dir(node).with_extension("log"));
        let pid = process.start(&self.serve_command(node))?;
        let cap = MemoryCap::watch(pid)
            .with_context(|| format!("cannot cap the memory of node {}", node.id))?;
        Ok(CappedProcess {
            process,
            cap,
            exit_status: None,
        })
    }

    fn serve_command(&self, node: &Node) -> ServeCommand {
        // The shell lowers the hard limit too, so the node cannot raise it again.
        let limit_files = |files| {
            let script = format!(r#"ulimit -n {files} && exec "$@""#);
            vec!["sh".into(), "-c".into(), script, "sh".into()]
        };

        let peers = peer_list(self.nodes.iter().map(|node| (node.id, node.peer.address())));
        let mut flags = vec!["--peers", &peers, "--notify-allow", "127.0.0.1/32"];
        flags.extend(&self.flags);

        ServeCommand {
            wrapper: self.files_max.map(limit_files).unwrap_or_default(),
            environment: Vec::new(),
            binary: self.binary.clone(),
            node_id: node.id,
            listen: node.api.address(),
            data_dir: self.data_dir(node),
            flags: flags.into_iter().map(String::from).collect(),
        }
    }

    fn data_dir(&self, node: &Node) -> PathBuf {
        self.root.path().join(node.id.to_string())
    }
}

/// The size of the files that are below a `state-N` directory. Those that vanish meanwhile count as
/// empty.
fn state_bytes_in(path: &Path, is_in_state: bool) -> u64 {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_in_state = is_in_state || name.starts_with("state-");

    match std::fs::read_dir(path) {
        Ok(entries) => entries
            .flatten()
            .map(|entry| state_bytes_in(&entry.path(), is_in_state))
            .sum(),
        Err(_) if is_in_state => path.metadata().map_or(0, |metadata| metadata.len()),
        Err(_) => 0,
    }
}
