//! The benchmark's three nodes on loopback, each under the memory cap.

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, bail, ensure};
use parking_lot::Mutex;
use quorate_harness::{PATIENCE, Port};
use serde_json::Value;
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

use crate::http::{Connection, Request};
use crate::{Load, MB, MEMORY_CAP_BYTES, MemoryCap};

const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub struct Cluster {
    binary: PathBuf,
    flags: Vec<&'static str>,
    files_max: Option<u32>,
    nodes: Vec<Node>,
    /// Empty while the cluster is down.
    processes: Mutex<Vec<Process>>,
    term_at_start: AtomicU64,
    root: TempDir,
}

struct Node {
    id: usize,
    api: Port,
    peer: Port,
}

struct Process {
    child: Child,
    cap: MemoryCap,
}

impl Cluster {
    /// Not yet started. It has the default settings, but for what the loads need.
    pub fn new(binary: &Path, data: &Path, loads: &[&Load]) -> Result<Self> {
        std::fs::create_dir_all(data)?;
        Ok(Self {
            binary: binary.to_owned(),
            flags: loads.iter().flat_map(|load| load.flags).copied().collect(),
            files_max: loads.iter().find_map(|load| load.files_max),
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
        for address in self.addresses() {
            get(address, "/readyz").await?;
        }

        let time = started.elapsed();
        self.term_at_start.store(self.term().await?, Relaxed);
        Ok(time)
    }

    /// `kill -9` of all nodes. Gives the highest of their peak resident sizes.
    pub fn kill(&self) -> u64 {
        let mut processes = std::mem::take(&mut *self.processes.lock());
        let peak_bytes = processes
            .iter()
            .map(|process| process.cap.peak_bytes())
            .max();
        for process in &mut processes {
            process.child.kill().ok();
        }
        for process in &mut processes {
            process.child.wait().ok();
        }
        peak_bytes.unwrap_or(0)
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
        for (node, process) in self.nodes.iter().zip(self.processes.lock().iter_mut()) {
            ensure!(
                !process.cap.is_exceeded(),
                "node {} passed {} MB, and was killed",
                node.id,
                MEMORY_CAP_BYTES / MB
            );
            if let Some(status) = process.child.try_wait()? {
                let log = std::fs::read_to_string(self.log_path(node)).unwrap_or_default();
                bail!(
                    "node {} ended with {status}: {}",
                    node.id,
                    log.lines().last().unwrap_or_default()
                );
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

    async fn term(&self) -> Result<u64> {
        let mut highest = 0;
        for address in self.addresses() {
            let status: Value = serde_json::from_str(&get(address, "/admin/cluster").await?)?;
            highest = highest.max(
                status["term"]
                    .as_u64()
                    .context("a node's status has no term")?,
            );
        }
        Ok(highest)
    }

    fn spawn(&self, node: &Node) -> Result<Process> {
        // The shell lowers the hard limit too, so the node cannot raise it again.
        let limit = self
            .files_max
            .map(|files| format!("ulimit -n {files} && "))
            .unwrap_or_default();
        let mut command = Command::new("sh");
        command
            .args(["-c", &format!(r#"{limit}exec "$@""#), "sh"])
            .arg(&self.binary);

        let peers: Vec<_> = self
            .nodes
            .iter()
            .map(|node| format!("{}={}", node.id, node.peer.address()))
            .collect();
        command.args([
            "serve",
            "--node-id",
            &node.id.to_string(),
            "--listen",
            &node.api.address(),
        ]);
        command
            .args([
                "--peers",
                &peers.join(","),
                "--notify-allow",
                "127.0.0.1/32",
            ])
            .args(&self.flags);
        command.arg("--data-dir").arg(self.data_dir(node));
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("QUORATE_"))
        {
            command.env_remove(name);
        }

        let log = File::options()
            .create(true)
            .append(true)
            .open(self.log_path(node))?;
        let mut child = command.stdin(Stdio::null()).stderr(log).spawn()?;
        match MemoryCap::watch(child.id()) {
            Ok(cap) => Ok(Process { child, cap }),
            Err(error) => {
                child.kill().ok();
                child.wait().ok();
                Err(error).with_context(|| format!("cannot cap the memory of node {}", node.id))
            }
        }
    }

    fn data_dir(&self, node: &Node) -> PathBuf {
        self.root.path().join(node.id.to_string())
    }

    fn log_path(&self, node: &Node) -> PathBuf {
        self.data_dir(node).with_extension("log")
    }
}

/// Asks until the answer is 200, and gives its body.
async fn get(address: SocketAddr, path: &str) -> Result<String> {
    let request = Request::new("status", "default", &format!("GET {path}"), 200);
    let ask = async || Connection::open(address).await?.exchange(&request).await;
    let poll = async {
        loop {
            match ask().await {
                Ok(reply) if reply.status == 200 => return reply.text,
                _ => sleep(POLL_INTERVAL).await,
            }
        }
    };
    timeout(PATIENCE, poll)
        .await
        .with_context(|| format!("a node did not serve {path} in {PATIENCE:?}"))
}

/// The size of the files that are below a `state-N` directory. Those that vanish meanwhile count as
/// empty.
fn state_bytes_in(path: &Path, is_in_state: bool) -> u64 {
    let is_in_state = is_in_state
        || path
            .file_name()
            .is_some_and(|name| name.to_string_lossy().starts_with("state-"));
    match std::fs::read_dir(path) {
        Ok(entries) => entries
            .flatten()
            .map(|entry| state_bytes_in(&entry.path(), is_in_state))
            .sum(),
        Err(_) if is_in_state => path.metadata().map_or(0, |metadata| metadata.len()),
        Err(_) => 0,
    }
}
