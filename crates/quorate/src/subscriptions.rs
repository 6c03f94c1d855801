//! `quorate subscription`.

use anyhow::ensure;
use clap::Subcommand;
use quorate_state_machine::SubscriptionId;
use serde_json::{Map, Value, json};

use crate::output::{self, or_dash};
use crate::queues::{Common, parse_entry};
use crate::remote::{all_pages, queue_path};

#[derive(Subcommand)]
pub enum Command {
    /// Have each new message of a queue sent to a URL or a mail address, and print the
    /// subscription's id
    #[command(
        after_help = "Example:\n  quorate subscription create jobs https://example.com/hook --ttl 86400"
    )]
    Create {
        queue: String,
        /// http, https, trust+http, trust+https or mailto
        subscriber: String,
        /// Options. A value that is not JSON is a string
        #[arg(value_name = "KEY=VALUE", value_parser = parse_entry)]
        options: Vec<(String, Value)>,
        /// The subscription's life [default: the server's]
        #[arg(long, value_name = "SECONDS")]
        ttl: Option<u32>,
        #[command(flatten)]
        common: Common,
    },
    /// List a queue's subscriptions
    #[command(after_help = "Example:\n  quorate subscription list jobs")]
    List {
        queue: String,
        #[command(flatten)]
        common: Common,
    },
    /// End a subscription, and drop what waits to be sent to it
    #[command(after_help = "Example:\n  quorate subscription delete jobs s000000000000002a")]
    Delete {
        queue: String,
        id: String,
        #[command(flatten)]
        common: Common,
    },
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    let path = |queue: &str| queue_path(queue) + "/subscriptions";
    match command {
        Command::Create {
            queue,
            subscriber,
            options,
            ttl,
            common,
        } => {
            let request =
                json!({"subscriber": subscriber, "ttl": ttl, "options": Map::from_iter(options)});
            let mut client = common.remote.client()?;
            let made: Value = client
                .post(path(&queue))
                .json(&request)
                .repeatable()
                .send_with_failover()
                .await?
                .parse()?;
            common.report(&made, or_dash(made["subscription_id"].as_str()))
        }
        Command::List { queue, common } => {
            let subscriptions =
                all_pages(&mut common.remote.client()?, path(&queue), "subscriptions").await?;
            let row = |item: &Value| {
                ["id", "subscriber", "confirmed", "ttl", "age"].map(|key| {
                    item[key]
                        .as_str()
                        .map_or_else(|| item[key].to_string(), str::to_owned)
                })
            };
            match common.json {
                true => output::json(&subscriptions),
                false => output::table(
                    ["ID", "SUBSCRIBER", "CONFIRMED", "TTL (S)", "AGE (S)"],
                    subscriptions.iter().map(row),
                ),
            }
        }
        Command::Delete { queue, id, common } => {
            ensure!(
                SubscriptionId::parse(&id).is_some(),
                "{id:?} is not a subscription's id; see `quorate subscription list`"
            );
            let (mut client, path) = (common.remote.client()?, format!("{}/{id}", path(&queue)));
            // The API would answer 204 for a mistyped id too.
            client.get(&path).send_with_failover().await?;
            client.delete(&path).send_with_failover().await?;
            common.report(
                &json!({"id": id, "deleted": true}),
                format_args!("Deleted {id}."),
            )
        }
    }
}
