//! The list of commands, and the parsing of the command line. Doc comments here are its help.

use std::path::PathBuf;

use anyhow::anyhow;
use clap::builder::BoolishValueParser;
use clap::error::ErrorKind;
use clap::{Arg, ArgAction, CommandFactory, FromArgMatches, Parser};

use crate::bench;
use crate::commands::{
    backup, certs, cluster, post, project, queue, restore, subscription, token, work,
};
use crate::remote::Remote;
use crate::server::{ServeSettings, config_file};

/// A highly available message queue that speaks Amazon SQS and the Zaqar / Cloud Queues REST API
#[derive(Parser)]
#[command(name = "quorate", version = crate::version::text(), after_help = "Example:\n  quorate serve")]
pub enum Command {
    /// Run a node
    #[command(
        after_help = "Each setting is also a variable, QUORATE_ and its name, \
            and a key in --config.\n\n\
            Examples:\n  \
            quorate serve\n  \
            quorate serve --node-id 1 --listen 127.0.0.1:8881 --data-dir d1 \\\n    \
            --peers 1=127.0.0.1:9881,2=127.0.0.1:9882,3=127.0.0.1:9883"
    )]
    Serve(Box<ServeSettings>),
    /// List, create, change, look into, empty and delete queues
    #[command(subcommand, after_help = "Example:\n  quorate queue list")]
    Queue(queue::Command),
    /// Post messages
    #[command(
        after_help = "Examples:\n  quorate post jobs '{\"resize\": \"cat.png\"}'\n  \
            quorate post jobs --file jobs.jsonl\n  \
            ls *.png | quorate post jobs --text\n  \
            quorate queue export jobs | quorate post jobs-copy"
    )]
    Post(post::Arguments),
    /// Run a command for each message: delete it on success, and release it on failure
    #[command(
        after_help = "Examples:\n  quorate work jobs --concurrency 4 -- ./resize.sh\n  \
            quorate work jobs --timeout 300 --reject-on-exit 65 -- ./resize.sh"
    )]
    Work(work::Arguments),
    /// Make, list, show and end subscriptions
    #[command(subcommand, after_help = "Example:\n  quorate subscription list jobs")]
    Subscription(subscription::Command),
    /// List the projects
    #[command(subcommand, after_help = "Example:\n  quorate project list")]
    Project(project::Command),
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
    Token(token::Command),
    /// Make a cluster's CA and its nodes' certificates
    #[command(after_help = "Example:\n  \
            quorate certs 1=node1.example.com 2=node2.example.com 3=node3.example.com")]
    Certs(certs::Arguments),
    /// Print 256 random bits, to use as a first admin token or as an encryption key
    #[command(after_help = "Example:\n  (umask 077; quorate secret > admin.token)")]
    Secret,
    /// Copy all queues into a file
    #[command(
        after_help = "Examples:\n  quorate backup queues.backup --url http://127.0.0.1:8881\n  \
            quorate backup - | gzip > queues.backup.gz\n  \
            quorate backup queues.backup --data-dir d2    # from a stopped node"
    )]
    Backup(backup::Arguments),
    /// Make the data directory of a new cluster's first node from a backup
    #[command(after_help = "Example:\n  quorate restore queues.backup --data-dir d1 --node-id 1")]
    Restore(restore::Arguments),
    /// Measure a cluster's throughput and latency
    #[command(after_help = "Example:\n  \
            quorate bench --url http://127.0.0.1:8881,http://127.0.0.1:8882 --duration 30\n  \
            quorate bench --protocol sqs")]
    Bench(bench::Arguments),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(quorate completions bash)")]
    Completions { shell: clap_complete::Shell },
}

impl Command {
    /// The connection of a command that works on the queues of one project. Exhaustive, so that a
    /// new command cannot miss the check of `--project`.
    pub fn project_remote(&self) -> Option<&Remote> {
        match self {
            Self::Queue(command) => Some(command.remote()),
            Self::Post(arguments) => Some(&arguments.remote),
            Self::Work(arguments) => Some(&arguments.remote),
            Self::Bench(arguments) => Some(&arguments.remote),
            Self::Subscription(
                subscription::Command::Create { common, .. }
                | subscription::Command::List { common, .. }
                | subscription::Command::Show { common, .. }
                | subscription::Command::Delete { common, .. },
            ) => Some(&common.remote),
            // Here `--project` says whose tokens are meant.
            Self::Token(_) => None,
            Self::Serve(_)
            | Self::Project(_)
            | Self::Ready(_)
            | Self::Cluster(_)
            | Self::Certs(_)
            | Self::Secret
            | Self::Backup(_)
            | Self::Restore(_)
            | Self::Completions { .. } => None,
        }
    }
}

/// The commands and flags, in which each flag of `serve` is also a variable.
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

/// For `--help` and `--version`, this prints them and exits.
pub fn parse() -> anyhow::Result<Command> {
    let mut matches = definition().try_get_matches().map_err(in_one_line)?;

    // The file changes the defaults, so the command line is parsed again.
    let config = matches
        .subcommand_matches("serve")
        .and_then(|serve| serve.get_one::<PathBuf>("config"));
    if let Some(path) = config {
        matches = config_file::as_defaults(path, definition())?
            .try_get_matches()
            .map_err(in_one_line)?;
    }

    Command::from_arg_matches(&matches).map_err(in_one_line)
}

/// Makes one line of clap's error. Help and the version are printed as they are.
fn in_one_line(error: clap::Error) -> anyhow::Error {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }

    let text = error.to_string();
    let lines: Vec<_> = text
        .lines()
        .map(str::trim)
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"))
        .filter(|line| !line.is_empty())
        .collect();
    let line = lines.join(" ").replace(" tip: ", "; ");
    let mut line = line.trim_start_matches("error: ").to_owned();

    // clap names the flag even if the value came from its variable.
    for (name, value) in std::env::vars_os() {
        if let Some(name) = name.to_str()
            && let Some(value) = value.to_str()
            && let Some(setting) = name.strip_prefix("QUORATE_")
        {
            let flag = setting.to_lowercase().replace('_', "-");
            if line.contains(&format!("'{value}' for '--{flag} ")) {
                line.push_str(&format!(" (from {name})"));
            }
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
