//! All the processes of one job, as its supervisor sees them.
//!
//! The command leads a process group, which its children inherit. Some leave it, as `timeout` and
//! daemons do. On Linux those are found too: the supervisor adopts the job's orphans, so each of
//! its processes stays a descendant of the supervisor.

use std::collections::HashMap;
use std::ffi::OsString;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::Context;
use rustix::process::{
    Pid, Signal, WaitOptions, getpgid, getpid, kill_process, kill_process_group,
    test_kill_process_group, wait,
};
use tokio::signal::unix::{self, SignalKind};
use tokio::time::{Instant, timeout};

/// For the processes that are not our children, whose end sends us no signal.
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// A process that is another user's, or is stuck in the kernel, is given up after this.
const KILL_TIME_MAX: Duration = Duration::from_secs(5);

pub struct Processes {
    /// The id of the command, and so of its group.
    group: Pid,
    /// The command's raw wait status, once it has exited.
    status: Option<i32>,
    child_exits: unix::Signal,
}

impl Processes {
    pub fn start(command: &[OsString], input: Vec<u8>) -> anyhow::Result<Self> {
        let (program, arguments) = command.split_first().context("there is no command")?;
        let child_exits = unix::signal(SignalKind::child())?;

        // Where a sandbox forbids this, the group is still ended.
        #[cfg(target_os = "linux")]
        rustix::process::set_child_subreaper(Some(getpid())).ok();

        // In a thread, since the command need not read its input. It starts first, so that nothing
        // can fail once the command runs.
        let (stdin, mut feed) = std::io::pipe()?;
        std::thread::Builder::new().spawn(move || feed.write_all(&input))?;

        let child = Command::new(program)
            .args(arguments)
            .stdin(Stdio::from(stdin))
            .process_group(0)
            .spawn()
            .with_context(|| format!("cannot run {program:?}"))?;

        Ok(Self {
            group: Pid::from_child(&child),
            status: None,
            child_exits,
        })
    }

    pub fn group(&self) -> Pid {
        self.group
    }

    /// Gives the command's raw wait status.
    pub async fn command_exited(&mut self) -> i32 {
        loop {
            self.reap();
            if let Some(status) = self.status {
                return status;
            }
            self.child_exits.recv().await;
        }
    }

    pub async fn all_gone(&mut self) {
        while self.any_is_left() {
            self.pause().await;
        }
    }

    /// Goes round until none is left, since a process may fork just before it is found.
    pub async fn kill(&mut self) {
        let deadline = Instant::now() + KILL_TIME_MAX;
        while self.any_is_left() && Instant::now() < deadline {
            self.signal(Signal::KILL);
            self.pause().await;
        }
    }

    /// Each process gets the signal once.
    pub fn signal(&self, signal: Signal) {
        kill_process_group(self.group, signal).ok();
        for process in descendants() {
            if getpgid(Some(process)) != Ok(self.group) {
                kill_process(process, signal).ok();
            }
        }
    }

    async fn pause(&mut self) {
        timeout(POLL_INTERVAL, self.child_exits.recv()).await.ok();
    }

    fn any_is_left(&mut self) -> bool {
        self.reap() || test_kill_process_group(self.group).is_ok()
    }

    /// Collects the children that have exited, and says whether any is still running.
    fn reap(&mut self) -> bool {
        loop {
            match wait(WaitOptions::NOHANG) {
                Ok(Some((child, status))) if child == self.group => {
                    self.status = Some(status.as_raw());
                }
                Ok(Some(_)) => {}
                Ok(None) => return true,
                Err(_) => return false,
            }
        }
    }
}

/// This process's descendants. There are none where there is no `/proc`.
fn descendants() -> Vec<Pid> {
    let mut children = HashMap::<Pid, Vec<Pid>>::new();
    for entry in std::fs::read_dir("/proc").into_iter().flatten().flatten() {
        if let Some(process) = entry.file_name().to_str().and_then(parse_pid)
            && let Some(parent) = parent_of(process)
        {
            children.entry(parent).or_default().push(process);
        }
    }

    let mut found = Vec::new();
    let mut unvisited = vec![getpid()];
    while let Some(parent) = unvisited.pop() {
        let its_children = children.remove(&parent).unwrap_or_default();
        found.extend(&its_children);
        unvisited.extend(its_children);
    }
    found
}

fn parent_of(process: Pid) -> Option<Pid> {
    // The line is `PID (NAME) STATE PARENT ...`, and the name may hold any bytes.
    let stat = std::fs::read(format!("/proc/{}/stat", process.as_raw_pid())).ok()?;
    let stat = String::from_utf8_lossy(&stat);
    let (_, after_name) = stat.rsplit_once(')')?;
    parse_pid(after_name.split_whitespace().nth(1)?)
}

fn parse_pid(text: &str) -> Option<Pid> {
    Pid::from_raw(text.parse().ok()?)
}
