//! Namespaces of the suite's own, so that no process, mount or firewall rule outlives it.

use std::path::Path;
use std::process::{Command, ExitCode};

use anyhow::{Context, ensure};

use super::system::system;

/// In memory, and seen by the suite alone.
pub const SCRATCH: &str = "/run/faults";
/// A copy, so that a build during the run changes nothing.
pub const BINARY: &str = "/run/faults/quorate";
/// The earlier release, in a test of an upgrade.
pub const OLD_BINARY: &str = "/run/faults/quorate-old";
const MARK: &str = "FAULTS_SANDBOX";

pub fn is_inside() -> bool {
    std::env::var_os(MARK).is_some() && std::process::id() == 1
}

/// Runs this program again in new namespaces, which end when this process does.
pub fn run_inside() -> anyhow::Result<ExitCode> {
    ensure!(
        rustix::process::geteuid().is_root(),
        "the suite mounts disks and cuts networks, so it needs root"
    );

    let status = Command::new("setpriv")
        .args("--pdeathsig KILL unshare --mount --net --pid --kill-child --mount-proc".split(' '))
        .arg(std::env::current_exe()?)
        .args(std::env::args_os().skip(1))
        .env(MARK, "1")
        .status()
        .context("cannot run setpriv, which is part of util-linux")?;
    Ok(if status.success() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

/// Mounts the scratch space, and copies the binaries there.
pub fn prepare(binary: &Path, old_binary: Option<&Path>) -> anyhow::Result<()> {
    // `ip netns` keeps its names in the first, and libfaketime leaves files in the second.
    system("mount -t tmpfs faults /run")?;
    std::fs::create_dir(SCRATCH)?;
    std::fs::copy(binary, BINARY).with_context(|| format!("cannot copy {binary:?}"))?;
    if let Some(binary) = old_binary {
        std::fs::copy(binary, OLD_BINARY).with_context(|| format!("cannot copy {binary:?}"))?;
    }
    system("mount -t tmpfs faults /dev/shm")
}
