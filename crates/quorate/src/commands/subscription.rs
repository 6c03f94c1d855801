//! `quorate subscription`: makes, lists and ends subscriptions.

use anyhow::ensure;
use clap::Subcommand;
use quorate_state_machine::SubscriptionId;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::common::{Common, Whole, all_pages};
use crate::output;
use crate::remote::queue_path;
use crate::values::parse_entry;

#[derive(Subcommand)]
pub enum Command {
    /// Have each new message of a queue sent to a URL or a mail address, and print the
    /// subscription's id
    #[command(
        after_help = "Example:\n  quorate subscription create jobs https://example.com/hook \
            --ttl 86400"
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

#[derive(Serialize)]
struct NewSubscription {
    subscriber: String,
    ttl: Option<u32>,
    options: Map<String, Value>,
}

#[derive(Deserialize)]
struct Created {
    subscription_id: String,
}

#[derive(Deserialize)]
struct Subscription {
    id: String,
    subscriber: String,
    confirmed: bool,
    ttl: u64,
    age: u64,
}

#[derive(Serialize)]
struct DeleteReport<'a> {
    deleted: bool,
    id: &'a str,
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Create {
            queue,
            subscriber,
            options,
            ttl,
            common,
        } => {
            let subscription = NewSubscription {
                subscriber,
                ttl,
                options: Map::from_iter(options),
            };
            create(&queue, &subscription, &common).await
        }
        Command::List { queue, common } => list(&queue, &common).await,
        Command::Delete { queue, id, common } => delete(&queue, &id, &common).await,
    }
}

async fn create(
    queue: &str,
    subscription: &NewSubscription,
    common: &Common,
) -> anyhow::Result<()> {
    let mut client = common.remote.client()?;
    let request = client
        .post(subscriptions_path(queue))
        .json_body(subscription)
        .repeatable();
    let created: Whole<Created> = request.send_with_failover().await?.parse()?;
    common.report(&created, &created.known.subscription_id)
}

async fn list(queue: &str, common: &Common) -> anyhow::Result<()> {
    let mut client = common.remote.client()?;
    let listed: Vec<Whole<Subscription>> =
        all_pages(&mut client, subscriptions_path(queue)).await?;
    if common.json {
        return output::json(&listed);
    }

    let row = |subscription: Subscription| {
        [
            subscription.id,
            subscription.subscriber,
            subscription.confirmed.to_string(),
            subscription.ttl.to_string(),
            subscription.age.to_string(),
        ]
    };
    output::table(
        ["ID", "SUBSCRIBER", "CONFIRMED", "TTL (S)", "AGE (S)"],
        listed.into_iter().map(|item| row(item.known)),
    )
}

async fn delete(queue: &str, id: &str, common: &Common) -> anyhow::Result<()> {
    ensure!(
        SubscriptionId::parse(id).is_some(),
        "{id:?} is not a subscription's id; see `quorate subscription list`"
    );
    let mut client = common.remote.client()?;
    let path = format!("{}/{id}", subscriptions_path(queue));

    // The API would answer 204 for a mistyped id too.
    client.get(&path).send_with_failover().await?;
    client.delete(&path).send_with_failover().await?;

    let report = DeleteReport { deleted: true, id };
    common.report(&report, format_args!("Deleted {id}."))
}

fn subscriptions_path(queue: &str) -> String {
    queue_path(queue) + "/subscriptions"
}
