//! One node on loopback, with ports and a temporary directory of its own.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use quorate_client::Client;
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::client::{client, is_ready};
use crate::command::binary;
use crate::port::Port;
use crate::process::Process;
use crate::serve::ServeCommand;
use crate::wait::eventually;

/// How much of its log a node prints when its test fails.
const LOG_TAIL_LINES: usize = 40;

/// Dropping it kills the process, and fails the test if the node has panicked.
pub struct Node {
    pub id: u64,
    /// Where the API listens. Clients use loopback whatever this is.
    pub listen_ip: Ipv4Addr,
    pub api: Port,
    pub peer: Port,
    /// Beyond `--node-id`, `--listen` and `--data-dir`. A change takes effect at the next start.
    pub flags: Vec<String>,
    pub environment: Vec<(String, String)>,
    process: Process,
    root: TempDir,
}

impl Node {
    /// Not yet started.
    pub fn new(id: u64, flags: &[&str]) -> Self {
        let root = TempDir::new().unwrap();
        Self {
            id,
            listen_ip: Ipv4Addr::LOCALHOST,
            api: Port::reserve(),
            peer: Port::reserve(),
            flags: flags.iter().map(|flag| flag.to_string()).collect(),
            environment: Vec::new(),
            process: Process::new(root.path().join("log")),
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

    /// Returns without waiting for the node to be ready.
    pub fn start(&mut self) {
        let serve = ServeCommand {
            wrapper: Vec::new(),
            environment: self.environment.clone(),
            binary: binary(),
            node_id: self.id,
            listen: format!("{}:{}", self.listen_ip, self.api.number),
            data_dir: self.data_dir(),
            flags: self.flags.clone(),
        };
        self.process.start(&serve).unwrap();
    }

    pub fn is_running(&self) -> bool {
        self.process.is_running()
    }

    pub fn pid(&self) -> u32 {
        self.process.pid().expect("the node is not running")
    }

    /// `kill -9`, if it runs.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// SIGTERM, and then waits for a clean exit.
    pub async fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.wait_for_exit().await, Some(0));
    }

    pub fn signal(&self, signal: Signal) {
        self.process.signal(signal).unwrap();
    }

    /// The exit code; `None` after a signal.
    pub async fn wait_for_exit(&mut self) -> Option<i32> {
        assert!(self.is_running(), "the node is not running");
        let exited = async || self.process.take_exit_status();
        eventually("the node exits", exited).await.code()
    }

    pub async fn is_ready(&self) -> bool {
        is_ready(&mut self.client()).await
    }

    pub async fn wait_until_ready(&self) {
        let ready = async || self.is_ready().await.then_some(());
        eventually(&format!("node {} is ready", self.id), ready).await;
    }

    pub async fn wait_for_log(&self, text: &str) {
        let logged = async || self.log().contains(text).then_some(());
        eventually(&format!("node {} logs {text:?}", self.id), logged).await;
    }

    /// `/admin/cluster`, asked with the node's `--admin-token` if it has one.
    pub async fn status(&self) -> Value {
        let mut client = self.client();
        let mut request = client.get("/admin/cluster");
        if let Some(pair) = self
            .flags
            .windows(2)
            .find(|pair| pair[0] == "--admin-token")
        {
            request = request.header("x-auth-token", pair[1].parse().unwrap());
        }
        request.send().await.unwrap().parse().unwrap()
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.api.address())
    }

    pub fn client(&self) -> Client {
        client(&self.url())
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
        self.process.log()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();

        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(LOG_TAIL_LINES)..].join("\n");
            eprintln!("--- the end of node {}'s log\n{tail}", self.id);
        } else {
            assert!(
                !log.contains("panicked"),
                "node {} panicked:\n{log}",
                self.id
            );
        }
    }
}
