//! Runs the stories in `tests/scripts`. `UPDATE_GOLDENFILES=1` rewrites their expected output;
//! review the diff.
//!
//! The verbs are in [`writes`] (commands), [`reads`] (queries), [`sqs`] (both, for SQS) and
//! [`runner`] (time, proposals, the disk). A queue is `name` or `project/name`. Messages are m1,
//! m2, ..., claims c1, ..., receipts r1, ... and subscriptions s1, ... in order of first
//! appearance, so an id that was used twice would show under its old name.
//!
//! A story holds under every version of the rules, unless its name ends in `.v1` or `.v2` to give
//! the one that it starts at. What holds at version 1 must never change: released nodes apply it
//! side by side with newer ones.

mod args;
mod names;
mod print;
mod reads;
mod runner;
mod sqs;
mod writes;

use std::path::Path;
use std::{fs, panic};

use quorate_state_machine::VERSION;
use runner::Runner;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[test]
fn stories_give_their_expected_output() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/scripts");
    let mut paths: Vec<_> = fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(!paths.is_empty());
    paths.sort();
    paths.retain(|path| panic::catch_unwind(|| check(path)).is_err());
    assert!(paths.is_empty(), "these stories failed: {paths:#?}");
}

fn check(path: &Path) {
    let named = path.extension().map(|ending| {
        let number = ending.to_str().unwrap().trim_start_matches('v');
        number.parse().unwrap()
    });
    let versions = named.map_or(1..=VERSION, |version| version..=version);

    goldenscript::run(&mut Runner::at_version(*versions.start()), path).unwrap();
    let story = fs::read_to_string(path).unwrap();
    assert!(story.starts_with("# "), "a story opens with its point");

    for version in versions.clone() {
        // The one finds its records in the machine's buffers, and the other on the disk.
        let runners = [
            ("without", Runner::at_version(version)),
            ("with", Runner::at_version(version).restarting()),
        ];
        // The first of all has run above.
        let already_run = usize::from(version == *versions.start());
        for (with, mut runner) in runners.into_iter().skip(already_run) {
            let output = goldenscript::generate(&mut runner, &story).unwrap();
            assert!(
                output == story,
                "at version {version}, {with} a restart after every line, {path:?} gives:\n{output}"
            );
        }
    }
}
