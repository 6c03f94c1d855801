//! `quorate completions`: prints a shell's completion script.

use clap_complete::Shell;

use crate::output;

pub fn run(shell: Shell, mut definition: clap::Command) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut definition, "quorate", &mut script);
    output::line(String::from_utf8(script)?)
}
