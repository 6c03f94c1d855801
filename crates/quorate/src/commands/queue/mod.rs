//! `quorate queue`: the list of its commands.
//!
//! - `counts`: `list` and `stats`.
//! - `settings`: `create`, `show` and `set`.
//! - `peek` and `export`, which read messages through `browse`.
//! - `removal`: `purge` and `delete`.
//! - `remove` and `redrive`.
//! - `missing`: the error for a queue that is not there.

mod browse;
mod counts;
mod export;
mod missing;
mod peek;
mod redrive;
mod removal;
mod remove;
mod settings;

use clap::Subcommand;
use removal::Target;
use serde_json::{Map, Value};

use super::common::Common;
use crate::remote::Remote;
use crate::values::parse_entry;

#[derive(Subcommand)]
pub enum Command {
    /// List the project's queues and what they hold
    #[command(after_help = "Example:\n  quorate queue list")]
    List(Common),
    /// Create a queue
    #[command(
        after_help = "Example:\n  quorate queue create jobs _max_claim_count=5 \
            _dead_letter_queue=jobs-failed"
    )]
    Create {
        name: String,
        /// Metadata. A value that is not JSON is a string
        #[arg(value_name = "KEY=VALUE", value_parser = parse_entry)]
        metadata: Vec<(String, Value)>,
        #[command(flatten)]
        common: Common,
    },
    /// Show a queue's settings, and count its messages
    #[command(after_help = "Example:\n  quorate queue show jobs")]
    Show {
        name: String,
        #[command(flatten)]
        common: Common,
    },
    /// Change or remove keys of a queue's metadata, and keep the others
    #[command(
        after_help = "Examples:\n  quorate queue set jobs _max_claim_count=8 owner=billing\n  \
            quorate queue set jobs --remove owner"
    )]
    Set {
        name: String,
        /// Metadata. A value that is not JSON is a string
        #[arg(
            value_name = "KEY=VALUE",
            value_parser = parse_entry,
            required_unless_present = "removed_keys"
        )]
        metadata: Vec<(String, Value)>,
        /// Remove this key; may be given several times
        #[arg(long = "remove", value_name = "KEY")]
        removed_keys: Vec<String>,
        #[command(flatten)]
        common: Common,
    },
    /// Show messages with their tries and errors, and claim none
    #[command(after_help = "Examples:\n  quorate queue peek jobs\n  \
            quorate queue peek jobs --state dead --limit 3")]
    Peek(peek::Arguments),
    /// Print all of a queue's messages as JSON Lines, which `quorate post` takes back
    #[command(after_help = "Example:\n  quorate queue export jobs > jobs.jsonl\n  \
            quorate post jobs-copy --file jobs.jsonl")]
    Export(export::Arguments),
    /// Count a queue's messages
    #[command(after_help = "Example:\n  quorate queue stats jobs --json")]
    Stats {
        name: String,
        #[command(flatten)]
        common: Common,
    },
    /// Delete single messages, by their ids
    #[command(after_help = "Example:\n  quorate queue remove jobs-failed m000000000000002a")]
    Remove(remove::Arguments),
    /// Delete all of a queue's messages; `remove` deletes single ones
    #[command(after_help = "Example:\n  quorate queue purge jobs")]
    Purge(Target),
    /// Delete a queue, with its messages and subscriptions
    #[command(after_help = "Example:\n  quorate queue delete jobs --yes")]
    Delete(Target),
    /// Move dead letters back to the queues that they came from
    #[command(after_help = "Examples:\n  quorate queue redrive jobs-failed\n  \
            quorate queue redrive jobs-failed --id m000000000000002a")]
    Redrive {
        name: String,
        /// Move all free messages to this queue instead
        #[arg(long, value_name = "NAME")]
        to: Option<String>,
        /// Move only this message; may be given several times
        #[arg(long = "id", value_name = "ID")]
        ids: Vec<String>,
        #[command(flatten)]
        common: Common,
    },
}

impl Command {
    pub fn remote(&self) -> &Remote {
        match self {
            Self::List(common)
            | Self::Create { common, .. }
            | Self::Show { common, .. }
            | Self::Set { common, .. }
            | Self::Peek(peek::Arguments { common, .. })
            | Self::Stats { common, .. }
            | Self::Remove(remove::Arguments { common, .. })
            | Self::Purge(Target { common, .. })
            | Self::Delete(Target { common, .. })
            | Self::Redrive { common, .. } => &common.remote,
            Self::Export(arguments) => &arguments.remote,
        }
    }
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match dispatch(&command).await {
        Ok(()) => Ok(()),
        Err(error) => Err(missing::name_project(error, command.remote()).await),
    }
}

async fn dispatch(command: &Command) -> anyhow::Result<()> {
    match command {
        Command::List(common) => counts::list(common).await,
        Command::Create {
            name,
            metadata,
            common,
        } => settings::create(name, Map::from_iter(metadata.clone()), common).await,
        Command::Show { name, common } => settings::show(name, common).await,
        Command::Set {
            name,
            metadata,
            removed_keys,
            common,
        } => settings::set(name, metadata, removed_keys, common).await,
        Command::Peek(arguments) => peek::run(arguments).await,
        Command::Export(arguments) => export::run(arguments).await,
        Command::Stats { name, common } => counts::stats(name, common).await,
        Command::Remove(arguments) => remove::run(arguments).await,
        Command::Purge(target) => removal::purge(target).await,
        Command::Delete(target) => removal::delete(target).await,
        Command::Redrive {
            name,
            to,
            ids,
            common,
        } => redrive::run(name, to.as_deref(), ids, common).await,
    }
}
