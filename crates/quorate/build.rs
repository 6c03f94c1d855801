//! Finds the commit that is being built: `QUORATE_COMMIT` if it is set, or else git's.
//!
//! Only this crate is given it, so a commit compiles nothing else again.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

const VARIABLE: &str = "QUORATE_COMMIT";
const HASH_DIGITS: usize = 12;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-env-changed={VARIABLE}");
    let root = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("../..");

    let given = env::var(VARIABLE).ok().filter(|text| !text.is_empty());
    let mut commit = given
        .or_else(|| from_git(&root))
        .unwrap_or_else(|| "unknown".into());
    if !commit.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(format!("{VARIABLE} must be one word, such as a commit's hash").into());
    }
    if commit.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        commit.truncate(HASH_DIGITS);
    }

    println!("cargo::rustc-env=BUILT_COMMIT={commit}");
    Ok(())
}

fn from_git(root: &Path) -> Option<String> {
    // Sources that were unpacked inside some other repository are not of its commit.
    if !root.join(".git").exists() {
        return None;
    }
    let commit = git(root, &["rev-parse", "HEAD"])?;

    // Cargo would take a path that is missing for one that changes at every build.
    let existing = |name: &str| git_path(root, name).filter(|path| path.exists());
    let branch = git(root, &["symbolic-ref", "--quiet", "HEAD"]);
    // A packed branch gets a file of its own again at its next commit.
    let branch = branch.and_then(|name| existing(&name).or_else(|| existing("refs/heads")));
    let watched = [existing("HEAD"), branch, existing("reftable")];
    for path in watched.into_iter().flatten() {
        println!("cargo::rerun-if-changed={}", path.display());
    }
    Some(commit)
}

/// In a linked worktree, some of git's files are its own and some are shared.
fn git_path(root: &Path, name: &str) -> Option<PathBuf> {
    Some(root.join(git(root, &["rev-parse", "--git-path", name])?))
}

/// `None` if git fails, or is not installed.
fn git(root: &Path, arguments: &[&str]) -> Option<String> {
    let mut command = Command::new("git");
    let output = command.current_dir(root).args(arguments).output().ok()?;
    let text = String::from_utf8(output.stdout).ok()?;
    output.status.success().then(|| text.trim().to_owned())
}
