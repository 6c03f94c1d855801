//! One server process, with its disk, its wall clock and its log.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;

use anyhow::Context;
use quorate_harness::{Process, ServeCommand, Signal, peer_list};
use quorate_hostile::{MEMORY_CAP_BYTES, MemoryCap};

use super::disk::Disk;
use super::hosts::{SUITE_IP, api_address, namespace, peer_address, peer_listen_address};
use super::sandbox::{BINARY, OLD_BINARY, SCRATCH};
use crate::history::NodeId;

/// What a scenario asks of its nodes.
#[derive(Clone)]
pub struct Setup {
    /// The nodes from 1 to this found the cluster.
    pub founders: NodeId,
    pub disk_megabytes: u64,
    /// libfaketime slows each reading of the clock, so measurements go without.
    pub fakes_clocks: bool,
    /// Whether a node is killed when it passes the memory that the `hostile` benchmark allows.
    pub caps_memory: bool,
    pub flags: Vec<(&'static str, u64)>,
    /// If given, nodes begin on the old release, which knows the commands up to this version.
    pub old_version: Option<u32>,
}

/// Which binary runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Release {
    Old,
    /// The one under test.
    New,
}

/// How a node finds its cluster.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Start {
    Founder,
    /// With `--join`.
    Joiner,
    Alone,
}

pub struct Node {
    id: NodeId,
    setup: Setup,
    /// Before the disk, so that it is killed before that is unmounted.
    process: Process,
    pub disk: Disk,
    start: Start,
    /// Takes effect at the next start.
    pub release: Release,

    /// That of the latest start.
    memory_cap: Option<MemoryCap>,
}

impl Setup {
    pub fn with(mut self, flag: &'static str, value: u64) -> Self {
        self.flags.retain(|(name, _)| *name != flag);
        self.flags.push((flag, value));
        self
    }
}

impl Release {
    pub fn binary(self) -> &'static str {
        match self {
            Self::Old => OLD_BINARY,
            Self::New => BINARY,
        }
    }
}

impl Node {
    pub fn new(id: NodeId, start: Start, setup: &Setup, folder: &Path) -> anyhow::Result<Self> {
        let disk = Disk::create(id, setup.disk_megabytes)?;
        let log = folder.join(format!("node{id}.log"));
        let release = if setup.old_version.is_some() {
            Release::Old
        } else {
            Release::New
        };
        let node = Self {
            id,
            setup: setup.clone(),
            process: Process::new(log),
            disk,
            start,
            release,
            memory_cap: None,
        };
        node.set_clock(0)?;
        Ok(node)
    }

    pub fn start(&mut self) -> anyhow::Result<()> {
        let serve = ServeCommand {
            wrapper: self.wrapper()?,
            environment: Vec::new(),
            binary: self.release.binary().into(),
            node_id: self.id.into(),
            listen: api_address(self.id),
            data_dir: self.disk.data_dir(),
            flags: self.flags(),
        };
        let pid = self.process.start(&serve)?;

        if self.setup.caps_memory {
            self.memory_cap = Some(MemoryCap::watch(pid)?);
        }
        Ok(())
    }

    /// Enters the node's network namespace, and only then sets its variables, so that libfaketime
    /// is loaded into nothing but the node.
    fn wrapper(&self) -> anyhow::Result<Vec<String>> {
        // `ip netns exec` would copy the mounts, and so keep the other nodes' old disks alive.
        let mut words = vec![
            "nsenter".into(),
            format!("--net={}", namespace(self.id)),
            "env".into(),
            "-i".into(),
            "QUORATE_ALLOW_UNAUTHENTICATED=true".into(),
            "QUORATE_ALLOW_UNAUTHENTICATED_PEERS=true".into(),
        ];
        if self.setup.fakes_clocks {
            words.extend([
                format!("LD_PRELOAD={}", libfaketime()?.display()),
                format!("FAKETIME_TIMESTAMP_FILE={}", self.clock_file()),
                "FAKETIME_NO_CACHE=1".into(),
                "FAKETIME_DONT_FAKE_MONOTONIC=1".into(),
                "FAKETIME_FORCE_MONOTONIC_FIX=0".into(),
            ]);
        }
        Ok(words)
    }

    fn flags(&self) -> Vec<String> {
        let peers = match self.start {
            Start::Founder => 1..=self.setup.founders,
            Start::Joiner | Start::Alone => self.id..=self.id,
        };
        let peers = peer_list(peers.map(|id| (id, peer_address(id))));

        let mut flags = vec![
            format!("--peers={peers}"),
            format!("--peer-listen={}", peer_listen_address(self.id)),
            format!("--notify-allow={SUITE_IP}"),
        ];
        for (flag, value) in &self.setup.flags {
            flags.push(format!("--{flag}={value}"));
        }
        if self.start == Start::Joiner {
            flags.push("--join".into());
        }
        flags
    }

    pub fn pid(&self) -> anyhow::Result<u32> {
        let pid = self.process.pid();
        pid.with_context(|| format!("node {} is not running", self.id))
    }

    pub fn signal(&self, signal: Signal) -> anyhow::Result<()> {
        let sent = self.process.signal(signal);
        sent.with_context(|| format!("cannot signal node {}", self.id))
    }

    /// Returns once the process is gone.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Tells, once, that the process has ended by itself.
    pub fn exited(&mut self) -> Option<ExitStatus> {
        self.process.take_exit_status()
    }

    /// The most memory that it has held since its latest start, if it has a cap.
    pub fn peak_bytes(&self) -> Option<u64> {
        self.memory_cap.as_ref().map(MemoryCap::peak_bytes)
    }

    pub fn passed_memory_cap(&self) -> bool {
        self.peak_bytes() > Some(MEMORY_CAP_BYTES)
    }

    /// What it has printed since its latest start.
    pub fn output(&self) -> String {
        self.process.log_since_start()
    }

    pub fn last_log_line(&self) -> String {
        self.process.last_log_line()
    }

    /// Takes effect at once, also in a running process.
    pub fn set_clock(&self, offset_s: i64) -> anyhow::Result<()> {
        let partial = self.clock_file() + ".partial";
        fs::write(&partial, format!("{offset_s:+}\n"))?;
        Ok(fs::rename(partial, self.clock_file())?)
    }

    fn clock_file(&self) -> String {
        format!("{SCRATCH}/clock{}", self.id)
    }
}

fn libfaketime() -> anyhow::Result<PathBuf> {
    let debian = format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH);
    let paths = [&debian, "/usr/lib64", "/usr/lib"]
        .map(|folder| Path::new(folder).join("faketime/libfaketimeMT.so.1"));
    paths
        .into_iter()
        .find(|path| path.exists())
        .context("libfaketime is not installed")
}
