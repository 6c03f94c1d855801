//! One server process, with its disk, its wall clock and its log.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use anyhow::Context;
use quorate_hostile::{MEMORY_CAP_BYTES, MemoryCap};
use rustix::process::{Pid, Signal, kill_process};

use super::disk::Disk;
use super::network::{SUITE_IP, api_address, namespace, peer_address, peer_listen_address};
use super::sandbox::{BINARY, OLD_BINARY, SCRATCH};
use crate::history::NodeId;

#[derive(Clone)]
pub struct Setup {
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
    pub disk: Disk,
    start: Start,
    /// Takes effect at the next start.
    pub release: Release,
    process: Option<Child>,
    /// That of the latest start.
    memory_cap: Option<MemoryCap>,
    log: PathBuf,
    /// Where the output of the latest start begins.
    log_offset: usize,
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
            disk,
            start,
            release,
            process: None,
            memory_cap: None,
            log,
            log_offset: 0,
        };
        node.set_clock(0)?;
        Ok(node)
    }

    pub fn start(&mut self) -> anyhow::Result<()> {
        assert!(self.process.is_none(), "node {} is running", self.id);
        let log = File::options().create(true).append(true).open(&self.log)?;
        self.log_offset = log.metadata()?.len() as usize;
        let peers = if self.start == Start::Founder {
            1..=self.setup.founders
        } else {
            self.id..=self.id
        };
        let peers: Vec<_> = peers
            .map(|id| format!("{id}={}", peer_address(id)))
            .collect();
        // `ip netns exec` would copy the mounts, and so keep the other nodes' old disks alive.
        let mut command = Command::new("nsenter");
        command
            .arg(format!("--net={}", namespace(self.id)))
            .args(["env", "-i"]);
        command.args([
            "QUORATE_ALLOW_UNAUTHENTICATED=true",
            "QUORATE_ALLOW_UNAUTHENTICATED_PEERS=true",
        ]);
        if self.setup.fakes_clocks {
            command.arg(format!("LD_PRELOAD={}", libfaketime()?.display()));
            command.arg(format!("FAKETIME_TIMESTAMP_FILE={}", self.clock_file()));
            command.args([
                "FAKETIME_NO_CACHE=1",
                "FAKETIME_DONT_FAKE_MONOTONIC=1",
                "FAKETIME_FORCE_MONOTONIC_FIX=0",
            ]);
        }
        command
            .args([
                self.release.binary(),
                "serve",
                "--node-id",
                &self.id.to_string(),
                "--peers",
                &peers.join(","),
            ])
            .args([
                "--listen",
                &api_address(self.id),
                "--peer-listen",
                &peer_listen_address(self.id),
            ])
            .args(["--notify-allow", SUITE_IP])
            .args(
                self.setup
                    .flags
                    .iter()
                    .map(|(flag, value)| format!("--{flag}={value}")),
            )
            .args((self.start == Start::Joiner).then_some("--join"))
            .arg("--data-dir")
            .arg(self.disk.data_dir());
        let process = self.process.insert(
            command
                .stdin(Stdio::null())
                .stdout(log.try_clone()?)
                .stderr(log)
                .spawn()?,
        );
        self.memory_cap = self
            .setup
            .caps_memory
            .then(|| MemoryCap::watch(process.id()))
            .transpose()?;
        Ok(())
    }

    pub fn pid(&self) -> anyhow::Result<Pid> {
        self.process
            .as_ref()
            .map(Pid::from_child)
            .with_context(|| format!("node {} is not running", self.id))
    }

    pub fn signal(&self, signal: Signal) -> anyhow::Result<()> {
        Ok(kill_process(self.pid()?, signal)?)
    }

    /// Returns once the process is gone.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().ok();
            process.wait().ok();
        }
    }

    /// Tells, once, that the process has ended by itself.
    pub fn exited(&mut self) -> Option<ExitStatus> {
        let status = self.process.as_mut()?.try_wait().ok()??;
        self.process = None;
        Some(status)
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
        let log = fs::read(&self.log).unwrap_or_default();
        String::from_utf8_lossy(log.get(self.log_offset..).unwrap_or_default()).into_owned()
    }

    pub fn last_words(&self) -> String {
        self.output().lines().last().unwrap_or_default().to_owned()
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

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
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
