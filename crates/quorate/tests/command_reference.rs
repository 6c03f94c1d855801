//! docs/commands.md against the binary's `--help`: every command, its usage, its flags and their
//! defaults. A failure lists what to add to the page, and what to take out.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

const PAGE: &str = include_str!("../../../docs/commands.md");
/// The section for the flags that the help lists under "Connection".
const CONNECTION: &str = "Connecting";

struct Flag {
    name: String,
    /// With its value's name, as the help has it.
    words: String,
    is_for_connection: bool,
}

impl Flag {
    fn description(&self) -> &str {
        match self.words.split_once(' ') {
            Some((value, rest)) if value.starts_with('<') => rest,
            _ => &self.words,
        }
    }

    /// Only a default that is a value, and not one that is explained in words.
    fn default(&self) -> Option<&str> {
        let (_, rest) = self.words.split_once("[default: ")?;
        rest.split(']').next().filter(|value| !value.contains(' '))
    }
}

fn help_of(command: &str) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_quorate"))
        .args(command.split(' ').skip(1))
        .arg("--help")
        .output()
        .unwrap();
    assert!(output.status.success(), "{command}");
    String::from_utf8(output.stdout).unwrap()
}

fn subcommands(help: &str) -> Vec<&str> {
    help.lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .take_while(|line| !line.is_empty())
        .filter_map(|line| line.strip_prefix("  ")?.split(' ').next())
        .filter(|name| !name.is_empty() && *name != "help")
        .collect()
}

fn flags(help: &str) -> Vec<Flag> {
    let mut flags: Vec<Flag> = Vec::new();
    let mut is_for_connection = false;
    for line in help.lines().take_while(|line| !line.starts_with("Example")) {
        if line.ends_with(':') && !line.starts_with(' ') {
            is_for_connection = line == "Connection:";
            continue;
        }

        // A flag is in the seventh column, after its short form if it has one.
        let mut words = line.split_whitespace();
        if line.starts_with("  ") && line.get(6..8) == Some("--") {
            let name = words.find(|word| word.starts_with("--")).unwrap();
            flags.push(Flag {
                name: name.to_owned(),
                words: words.collect::<Vec<_>>().join(" "),
                is_for_connection,
            });
        } else if let Some(flag) = flags.last_mut() {
            let all: Vec<_> = flag.words.split_whitespace().chain(words).collect();
            flag.words = all.join(" ");
        }
    }
    flags.retain(|flag| flag.name != "--help");
    flags
}

/// The lines under each heading.
fn sections() -> BTreeMap<&'static str, Vec<&'static str>> {
    let mut sections = BTreeMap::<_, Vec<_>>::new();
    let mut heading = "";
    for line in PAGE.lines() {
        if line.starts_with("##") {
            heading = line.trim_start_matches(['#', ' ']);
        }
        sections.entry(heading).or_default().push(line);
    }
    sections
}

fn compare_flags(heading: &str, lines: &[&str], flags: &[Flag], changes: &mut BTreeSet<String>) {
    let rows: BTreeMap<_, _> = lines
        .iter()
        .filter(|line| line.starts_with("| `--"))
        .map(|row| (row.split('`').nth(1).unwrap(), *row))
        .collect();

    for flag in flags {
        let name = &flag.name;
        let change = match (rows.get(name.as_str()), flag.default()) {
            (None, _) => format!("add the row: | `{name}` | {} |", flag.description()),
            (Some(row), Some(default)) if !row.contains(&format!("Default: `{default}`")) => {
                format!("end the row of {name} with: Default: `{default}`")
            }
            _ => continue,
        };
        changes.insert(format!("under \"{heading}\", {change}"));
    }
    for name in rows.keys() {
        if !flags.iter().any(|flag| flag.name == *name) {
            changes.insert(format!("under \"{heading}\", remove the row of {name}"));
        }
    }
}

#[test]
fn the_reference_has_every_command_and_flag_and_no_other() {
    let mut sections = sections();
    let connection_lines = sections[CONNECTION].clone();
    let mut changes = BTreeSet::new();

    let mut commands = vec!["quorate".to_owned()];
    while let Some(command) = commands.pop() {
        let help = help_of(&command);
        let children = subcommands(&help);
        commands.extend(children.iter().map(|name| format!("{command} {name}")));
        if !children.is_empty() {
            continue;
        }

        let lines = sections.remove(command.as_str()).unwrap_or_else(|| {
            changes.insert(format!("add the heading: ### {command}"));
            Vec::new()
        });
        let usage = help.lines().find_map(|line| line.strip_prefix("Usage: "));
        let usage = format!("`{}`", usage.unwrap());
        if !lines.contains(&usage.as_str()) {
            changes.insert(format!("under \"{command}\", give the usage as: {usage}"));
        }

        // Its settings are in docs/configuration.md, which has a test of its own.
        if command == "quorate serve" {
            continue;
        }
        let (connection, own): (Vec<_>, Vec<_>) = flags(&help)
            .into_iter()
            .partition(|flag| flag.is_for_connection);
        compare_flags(&command, &lines, &own, &mut changes);
        if !connection.is_empty() {
            compare_flags(CONNECTION, &connection_lines, &connection, &mut changes);
        }
    }

    for heading in sections.keys().filter(|text| text.starts_with("quorate ")) {
        changes.insert(format!("remove the section \"{heading}\""));
    }
    let changes = Vec::from_iter(changes).join("\n");
    assert!(changes.is_empty(), "in docs/commands.md:\n{changes}");
}
