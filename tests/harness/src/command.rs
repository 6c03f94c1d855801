//! Finds the binary, and runs the commands that end by themselves.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

/// `QUORATE_TEST_BINARY`, or else the binary that `cargo test --workspace` builds.
pub fn binary() -> PathBuf {
    let beside_tests = || {
        let test = std::env::current_exe().unwrap();
        test.parent().unwrap().with_file_name("quorate")
    };
    let path = std::env::var_os("QUORATE_TEST_BINARY").map_or_else(beside_tests, PathBuf::from);
    assert!(path.exists(), "{path:?} is missing; run `make test`");
    path
}

/// The binary, without any of the caller's `QUORATE_*` settings.
pub fn quorate() -> Command {
    without_settings(binary())
}

pub(crate) fn without_settings(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        if name.to_string_lossy().starts_with("QUORATE_") {
            command.env_remove(name);
        }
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
    let running = tokio::task::spawn_blocking(move || command.output());
    let output = running.await.unwrap().unwrap();
    Finished {
        code: output.status.code(),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

/// Runs `quorate` to its end.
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
