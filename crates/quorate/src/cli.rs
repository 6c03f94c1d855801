//! The command line.

use std::time::Duration;

use anyhow::anyhow;
use clap::builder::BoolishValueParser;
use clap::error::ErrorKind;
use clap::{Arg, ArgAction, CommandFactory, FromArgMatches, Parser};

use crate::remote::Remote;
use crate::serve_settings::ServeSettings;
use crate::{
    backup, bench, cluster, config_file, credentials, output, post, queues, subscriptions, work,
};

/// A highly available message queue that speaks the Zaqar / Cloud Queues REST API
#[derive(Parser)]
#[command(name = "quorate", version, after_help = "Example:\n  quorate serve")]
pub enum Command {
    /// Run a node
    #[command(
        after_help = "Each setting is also a variable, QUORATE_ and its name, and a key in --config.\n\n\
        Examples:\n  quorate serve\n  quorate serve --node-id 1 --listen 127.0.0.1:8881 --data-dir d1 \\\n    \
        --peers 1=127.0.0.1:9881,2=127.0.0.1:9882,3=127.0.0.1:9883"
    )]
    Serve(Box<ServeSettings>),
    /// List, create, empty and delete queues
    #[command(subcommand, after_help = "Example:\n  quorate queue list")]
    Queue(queues::Command),
    /// Post messages
    #[command(
        after_help = "Examples:\n  quorate post jobs '{\"resize\": \"cat.png\"}'\n  quorate post jobs --file jobs.jsonl\n  ls *.png | quorate post jobs --text"
    )]
    Post(post::Arguments),
    /// Run a command for each message: delete it on success, and release it on failure
    #[command(after_help = "Example:\n  quorate work jobs --concurrency 4 -- ./resize.sh")]
    Work(work::Arguments),
    /// Make, list and end subscriptions
    #[command(subcommand, after_help = "Example:\n  quorate subscription list jobs")]
    Subscription(subscriptions::Command),
    /// Succeed if a node can serve now, for health checks
    #[command(after_help = "Example:\n  quorate ready --url http://127.0.0.1:8881")]
    Ready(Remote),
    /// See and change a cluster's nodes
    #[command(subcommand, after_help = "Example:\n  quorate cluster status")]
    Cluster(cluster::Command),
    /// Make, list and revoke tokens
    #[command(
        subcommand,
        after_help = "Example:\n  quorate token create --project billing --role produce"
    )]
    Token(credentials::TokenCommand),
    /// Make a cluster's CA and its nodes' certificates
    #[command(
        after_help = "Example:\n  quorate certs 1=node1.example.com 2=node2.example.com 3=node3.example.com"
    )]
    Certs(credentials::CertsArguments),
    /// Print 256 random bits, to use as a first admin token or as an encryption key
    #[command(after_help = "Example:\n  (umask 077; quorate secret > admin.token)")]
    Secret,
    /// Copy all queues into a file
    #[command(
        after_help = "Examples:\n  quorate backup queues.backup --url http://127.0.0.1:8881\n  \
        quorate backup queues.backup --data-dir d2    # from a stopped node"
    )]
    Backup(backup::BackupArguments),
    /// Make the data directory of a new cluster's first node from a backup
    #[command(after_help = "Example:\n  quorate restore queues.backup --data-dir d1 --node-id 1")]
    Restore(backup::RestoreArguments),
    /// Measure a cluster's throughput and latency
    #[command(
        after_help = "Example:\n  quorate bench --url http://127.0.0.1:8881,http://127.0.0.1:8882 --duration 30"
    )]
    Bench(bench::Arguments),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(quorate completions bash)")]
    Completions { shell: clap_complete::Shell },
}

pub fn definition() -> clap::Command {
    Command::command().mut_subcommand("serve", |serve| serve.mut_args(as_setting))
}

/// Gives a flag its variable, and lets a switch be turned off again by `--name=false`.
fn as_setting(flag: Arg) -> Arg {
    let variable = format!("QUORATE_{}", flag.get_id().as_str().to_uppercase());
    let flag = flag.env(variable).hide_env(true);
    match flag.get_action() {
        ArgAction::SetTrue => flag
            .action(ArgAction::Set)
            .num_args(0..=1)
            .value_name("BOOL")
            .value_parser(BoolishValueParser::new())
            .hide_possible_values(true)
            .default_value("false")
            .default_missing_value("true"),
        _ => flag.allow_negative_numbers(true),
    }
}

pub fn parse() -> anyhow::Result<Command> {
    let mut matches = definition().try_get_matches().map_err(in_one_line)?;
    let config = matches
        .subcommand_matches("serve")
        .and_then(|serve| serve.get_one::<std::path::PathBuf>("config"));
    if let Some(path) = config {
        matches = config_file::as_defaults(path, definition())?
            .try_get_matches()
            .map_err(in_one_line)?;
    }
    Command::from_arg_matches(&matches).map_err(in_one_line)
}

pub fn print_completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut definition(), "quorate", &mut script);
    output::line(String::from_utf8(script)?)
}

/// Seconds, or a number with `s`, `m`, `h` or `d`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let units = [('s', 1.0), ('m', 60.0), ('h', 3600.0), ('d', 86_400.0)];
    let (number, unit_s) = units
        .iter()
        .find_map(|(unit, seconds)| Some((text.strip_suffix(*unit)?, *seconds)))
        .unwrap_or((text, 1.0));
    let seconds = number
        .parse::<f64>()
        .ok()
        .map(|number| number * unit_s)
        .filter(|seconds| (0.1..=4e9).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or_else(|| "give a time such as 30, 30s, 5m, 12h or 90d".into())
}

/// Help and the version are printed as they are.
fn in_one_line(error: clap::Error) -> anyhow::Error {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    let text = error.to_string();
    let lines = text
        .lines()
        .map(str::trim)
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let line = lines
        .filter(|line| !line.is_empty())
        .collect::<Vec<_>>()
        .join(" ")
        .replace(" tip: ", "; ");
    let mut line = line.trim_start_matches("error: ").to_owned();
    // clap names the flag even if the value came from its variable.
    for (name, value) in std::env::vars_os()
        .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()))
    {
        let flag = name
            .strip_prefix("QUORATE_")
            .map(|setting| setting.to_lowercase().replace('_', "-"));
        if flag.is_some_and(|flag| line.contains(&format!("'{value}' for '--{flag} "))) {
            line.push_str(&format!(" (from {name})"));
        }
    }
    anyhow!("{line}")
}

#[cfg(test)]
mod tests {
    use super::definition;

    #[test]
    fn the_definition_is_consistent() {
        definition().debug_assert();
    }

    #[test]
    fn every_help_has_an_example() {
        let mut commands = vec![definition()];
        while let Some(command) = commands.pop() {
            let epilogue = command
                .get_after_help()
                .map(ToString::to_string)
                .unwrap_or_default();
            assert!(epilogue.contains("Example"), "{}", command.get_name());
            commands.extend(command.get_subcommands().cloned());
        }
    }
}
