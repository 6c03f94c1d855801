//! One `quorate serve`.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};

use quorate_client::Client;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use crate::{Port, eventually, quorate};

pub struct Node {
    pub id: u64,
    pub api: Port,
    pub peer: Port,
    /// Beyond `--node-id`, `--listen` and `--data-dir`. A change takes effect at the next start.
    pub flags: Vec<String>,
    pub environment: Vec<(String, String)>,
    process: Option<Child>,
    root: TempDir,
}

impl Node {
    /// Not yet started.
    pub fn new(id: u64, flags: &[&str]) -> Self {
        let (api, peer, root) = (Port::reserve(), Port::reserve(), TempDir::new().unwrap());
        let flags = flags.iter().map(|flag| flag.to_string()).collect();
        Self {
            id,
            api,
            peer,
            flags,
            environment: Vec::new(),
            process: None,
            root,
        }
    }

    /// A cluster of one, ready to serve.
    pub async fn alone(flags: &[&str]) -> Self {
        let mut node = Self::new(1, flags);
        node.start();
        node.wait_until_ready().await;
        node
    }

    pub fn add_flags(&mut self, flags: &[&str]) {
        self.flags.extend(flags.iter().map(|flag| flag.to_string()));
    }

    pub fn start(&mut self) {
        assert!(self.process.is_none(), "node {} is running", self.id);
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.root.path().join("log"))
            .unwrap();
        let mut command = quorate();
        command.args([
            "serve",
            "--node-id",
            &self.id.to_string(),
            "--listen",
            &self.api.address(),
            "--data-dir",
        ]);
        command
            .arg(self.data_dir())
            .args(&self.flags)
            .envs(self.environment.clone());
        self.process = Some(command.stdin(Stdio::null()).stderr(log).spawn().unwrap());
    }

    pub fn is_running(&self) -> bool {
        self.process.is_some()
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("the node is not running").id()
    }

    /// `kill -9`, if it runs.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    /// SIGTERM, and then waits for a clean exit.
    pub async fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.wait_for_exit().await, Some(0));
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }

    /// The exit code; `None` after a signal.
    pub async fn wait_for_exit(&mut self) -> Option<i32> {
        let process = self.process.as_mut().expect("the node is not running");
        let status = eventually("the node exits", async || process.try_wait().unwrap()).await;
        self.process = None;
        status.code()
    }

    pub async fn is_ready(&self) -> bool {
        self.client()
            .get("/readyz")
            .send()
            .await
            .is_ok_and(|reply| reply.status == 200)
    }

    pub async fn wait_until_ready(&self) {
        eventually(&format!("node {} is ready", self.id), async || {
            self.is_ready().await.then_some(())
        })
        .await;
    }

    pub async fn wait_for_log(&self, text: &str) {
        eventually(&format!("node {} logs {text:?}", self.id), async || {
            self.log().contains(text).then_some(())
        })
        .await;
    }

    /// `/admin/cluster`.
    pub async fn status(&self) -> Value {
        self.client()
            .get("/admin/cluster")
            .send()
            .await
            .unwrap()
            .parse()
            .unwrap()
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.api.address())
    }

    pub fn client(&self) -> Client {
        crate::client(&self.url())
    }

    /// A directory for the test's own files, which holds the data directory.
    pub fn root(&self) -> &Path {
        self.root.path()
    }

    pub fn data_dir(&self) -> PathBuf {
        self.root.path().join("data")
    }

    /// Standard error, over all of its starts.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.root.path().join("log")).unwrap_or_default()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- the end of node {}'s log\n{}",
                self.id,
                lines[lines.len().saturating_sub(40)..].join("\n")
            );
        } else {
            assert!(
                !log.contains("panicked"),
                "node {} panicked:\n{log}",
                self.id
            );
        }
    }
}
