//! Tampers with a node's fsyncs, through strace.

use std::fs;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

/// Its fault lasts until it is dropped, or the node ends.
pub struct Tracer {
    strace: Child,
    /// The `status` files of the threads that it is to attach to.
    statuses: Vec<String>,
}

impl Tracer {
    /// Makes each fsync of the process fail.
    pub fn fail_fsyncs(pid: u32) -> Result<Self> {
        Self::start("error=EIO", &["-f"], &[pid.to_string()])
    }

    /// Holds up each fsync of the log and the state. A traced thread is slow in all its system
    /// calls, so the threads that serve clients and peers are left alone.
    pub fn delay_fsyncs(pid: u32, delay: Duration) -> Result<Self> {
        let mut threads = Vec::new();
        let mut has_log = false;
        for task in fs::read_dir(format!("/proc/{pid}/task"))?.flatten() {
            let name = fs::read_to_string(task.path().join("comm")).unwrap_or_default();
            has_log |= name == "log\n";
            if name == "log\n" || name == "state\n" || name.starts_with("rocksdb") {
                threads.push(task.file_name().to_string_lossy().into_owned());
            }
        }
        ensure!(has_log, "the node has no thread named log");
        Self::start(&format!("delay_enter={}", delay.as_micros()), &[], &threads)
    }

    fn start(injection: &str, flags: &[&str], threads: &[String]) -> Result<Self> {
        let mut command = Command::new("strace");
        command
            .args(flags)
            .args("-qq -o /dev/null -e trace=fsync,fdatasync -e".split(' '));
        command.arg(format!("inject=fsync,fdatasync:{injection}"));
        command.args(threads.iter().flat_map(|thread| ["-p", thread]));

        let statuses = threads
            .iter()
            .map(|thread| format!("/proc/{thread}/status"))
            .collect();
        Ok(Self {
            strace: command.spawn().context("cannot run strace")?,
            statuses,
        })
    }

    pub fn is_attached(&self) -> bool {
        let mark = format!("TracerPid:\t{}\n", self.strace.id());
        self.statuses
            .iter()
            .all(|path| fs::read_to_string(path).is_ok_and(|status| status.contains(&mark)))
    }
}

impl Drop for Tracer {
    fn drop(&mut self) {
        self.strace.kill().ok();
        self.strace.wait().ok();
    }
}
