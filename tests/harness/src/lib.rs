//! Starts real `quorate` processes on loopback, and kills them when a test ends.

mod cluster;
mod node;
mod slow_disk;

use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::{Duration, Instant};

pub use cluster::Cluster;
pub use node::Node;
use quorate_client::Client;
pub use rustix::process::Signal;
pub use slow_disk::HANG;

pub const CLIENT_ID: &str = "3381af92-2b9e-11e3-b191-71861300734c";
/// Only a hung test waits this long, so it is generous to a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// `QUORATE_TEST_BINARY`, or else the binary that `cargo test --workspace` builds.
pub fn binary() -> PathBuf {
    let beside_tests = || {
        std::env::current_exe()
            .unwrap()
            .parent()
            .unwrap()
            .with_file_name("quorate")
    };
    let path = std::env::var_os("QUORATE_TEST_BINARY").map_or_else(beside_tests, PathBuf::from);
    assert!(path.exists(), "{path:?} is missing; run `make test`");
    path
}

/// The binary, without any of the caller's `QUORATE_*` settings.
pub fn quorate() -> Command {
    let mut command = Command::new(binary());
    for (name, _) in
        std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("QUORATE_"))
    {
        command.env_remove(name);
    }
    command
}

/// How a command ended.
#[derive(Debug)]
pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    #[track_caller]
    pub fn succeeded(self) -> String {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self.stdout
    }

    #[track_caller]
    pub fn failed(self) -> String {
        assert!(self.code.is_some_and(|code| code != 0), "{self:#?}");
        self.stderr
    }
}

/// Runs a command to its end, without blocking the test's other tasks.
pub async fn finish(mut command: Command) -> Finished {
    let Output {
        status,
        stdout,
        stderr,
    } = tokio::task::spawn_blocking(move || command.output())
        .await
        .unwrap()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Finished {
        code: status.code(),
        stdout: text(stdout),
        stderr: text(stderr),
    }
}

pub async fn run(arguments: &[&str]) -> Finished {
    let mut command = quorate();
    command.args(arguments);
    finish(command).await
}

/// Returns the file's path, as a flag takes it.
pub fn write_file(directory: &Path, name: &str, bytes: impl AsRef<[u8]>) -> String {
    let path = directory.join(name);
    std::fs::write(&path, bytes).unwrap();
    path.display().to_string()
}

/// A client that sends [`CLIENT_ID`].
pub fn client(url: &str) -> Client {
    Client::new(vec![url.parse().unwrap()])
        .with_header("client-id", http::HeaderValue::from_static(CLIENT_ID))
}

/// Polls until `probe` gives a value, and panics after [`PATIENCE`].
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = probe().await {
            return value;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// A loopback TCP port that no other test will pick, even while its node is down.
pub struct Port {
    pub number: u16,
    _reservation: UdpSocket,
}

impl Port {
    pub fn reserve() -> Self {
        loop {
            // Below the range from which the system numbers outgoing connections.
            let address = ("127.0.0.1", rand::random_range(20_000..32_000));
            if let Ok(reservation) = UdpSocket::bind(address)
                && is_free(address)
            {
                return Self {
                    number: address.1,
                    _reservation: reservation,
                };
            }
        }
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.number)
    }
}

/// Binds without listening, since a child that another test is forking could hold a listener open
/// for a moment.
fn is_free((host, port): (&str, u16)) -> bool {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket
        .bind((host.parse::<std::net::IpAddr>().unwrap(), port).into())
        .is_ok()
}
