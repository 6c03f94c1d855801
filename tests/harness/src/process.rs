//! A node's process and its log. Every Rust suite starts its nodes here.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::process::{Child, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::serve::ServeCommand;

/// A node's process, which can be started again and again. Dropping it kills the process.
///
/// It counts as running from [`start`](Self::start) until [`kill`](Self::kill), or until
/// [`take_exit_status`](Self::take_exit_status) has told of its end.
pub struct Process {
    child: Option<Child>,
    log_path: PathBuf,
    /// Where the output of the latest start begins.
    log_offset: usize,
}

impl Process {
    /// Not yet started. Each start appends its standard error to the file at `log_path`.
    pub fn new(log_path: PathBuf) -> Self {
        Self {
            child: None,
            log_path,
            log_offset: 0,
        }
    }

    /// Gives the process id, without waiting for the node to be ready.
    pub fn start(&mut self, serve: &ServeCommand) -> io::Result<u32> {
        assert!(!self.is_running(), "node {} is running", serve.node_id);

        let log = File::options()
            .create(true)
            .append(true)
            .open(&self.log_path)?;
        self.log_offset = log.metadata()?.len() as usize;

        let child = serve.build().stdin(Stdio::null()).stderr(log).spawn()?;
        Ok(self.child.insert(child).id())
    }

    pub fn is_running(&self) -> bool {
        self.child.is_some()
    }

    pub fn pid(&self) -> Option<u32> {
        self.child.as_ref().map(Child::id)
    }

    pub fn signal(&self, signal: Signal) -> io::Result<()> {
        let Some(child) = &self.child else {
            return Err(io::Error::other("the node is not running"));
        };
        Ok(kill_process(Pid::from_child(child), signal)?)
    }

    /// `kill -9`, if it runs. Returns once the process is gone.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().ok();
            child.wait().ok();
        }
    }

    /// Tells, once, that the process has ended other than by [`kill`](Self::kill).
    pub fn take_exit_status(&mut self) -> Option<ExitStatus> {
        let status = self.child.as_mut()?.try_wait().ok()??;
        self.child = None;
        Some(status)
    }

    /// The log of all its starts.
    pub fn log(&self) -> String {
        self.log_from(0)
    }

    pub fn log_since_start(&self) -> String {
        self.log_from(self.log_offset)
    }

    /// A node that stops by itself gives the reason there.
    pub fn last_log_line(&self) -> String {
        let log = self.log_since_start();
        log.lines().last().unwrap_or_default().to_owned()
    }

    fn log_from(&self, offset: usize) -> String {
        let log = std::fs::read(&self.log_path).unwrap_or_default();
        String::from_utf8_lossy(log.get(offset..).unwrap_or_default()).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
