//! Runs the stories in `tests/scripts`. `UPDATE_GOLDENFILES=1` rewrites their expected output; review the diff.
//!
//! The verbs are in [`writes`] (commands), [`reads`] (queries) and [`runner`] (time, proposals, the disk).
//! A queue is `name` or `project/name`. Messages are m1, m2, ..., claims c1, ... and subscriptions s1, ... in order
//! of first appearance, so an id that was used twice would show under its old name.

mod args;
mod names;
mod print;
mod reads;
mod runner;
mod writes;

use std::path::Path;
use std::{fs, panic};

use runner::Runner;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[test]
fn stories_give_their_expected_output() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/scripts");
    let mut paths: Vec<_> = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!paths.is_empty());
    paths.sort();
    paths.retain(|path| panic::catch_unwind(|| check(path)).is_err());
    assert!(paths.is_empty(), "these stories failed: {paths:#?}");
}

fn check(path: &Path) {
    goldenscript::run(&mut Runner::default(), path).unwrap();
    let story = fs::read_to_string(path).unwrap();
    assert!(story.starts_with("# "), "a story opens with its point");
    // The first run found its records in the machine's buffers; this one finds them on the disk.
    let restarted = goldenscript::generate(&mut Runner::restarting(), &story).unwrap();
    assert!(restarted == story, "with a restart after every line, {path:?} gives:\n{restarted}");
}
