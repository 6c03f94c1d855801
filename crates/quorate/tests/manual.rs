//! The manual's table of settings against the binary's own.
//!
//! Cargo builds a package's binary for `cargo test` only if that package has a test like this one,
//! and the black-box tests need that binary.

use std::process::Command;

#[test]
fn every_setting_is_listed_with_its_default() {
    let output = Command::new(env!("CARGO_BIN_EXE_quorate"))
        .args(["serve", "--help"])
        .output()
        .unwrap();
    let help = String::from_utf8(output.stdout).unwrap();
    let page = include_str!("../../../docs/configuration.md");

    let flags: Vec<_> = help.split("\n      --").skip(1).collect();
    for flag in &flags {
        let name = flag.split([' ', '\n']).next().unwrap();
        let row = page
            .lines()
            .find(|line| line.starts_with(&format!("| `--{name}`")))
            .unwrap_or_else(|| panic!("--{name} is not listed"));
        let listed_default = row.split('|').nth(2).unwrap().trim();

        let words = flag.split_whitespace().collect::<Vec<_>>().join(" ");
        let default = words
            .split_once("[default: ")
            .and_then(|(_, rest)| rest.split(']').next())
            .unwrap_or_default();
        assert_eq!(listed_default, default, "the default of --{name}");
    }

    let rows = page.lines().filter(|line| line.starts_with("| `--"));
    assert_eq!(rows.count(), flags.len());
}
