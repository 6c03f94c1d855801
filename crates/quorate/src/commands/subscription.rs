//! `quorate subscription`: makes, lists, shows and ends subscriptions.

use std::path::PathBuf;

use anyhow::{Context, Error, ensure};
use clap::Subcommand;
use quorate_auth::read_secret;
use quorate_state_machine::SubscriptionId;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::common::{Common, Whole, all_pages};
use crate::output::{self, or_dash, printable};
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
        /// Holds the secret that signs the webhooks: whsec_ and 24 to 64 bytes in base64
        #[arg(long, value_name = "FILE")]
        secret_file: Option<PathBuf>,
        #[command(flatten)]
        common: Common,
    },
    /// List a queue's subscriptions
    #[command(after_help = "Example:\n  quorate subscription list jobs --status")]
    List {
        queue: String,
        /// Show each one's backlog, last success and last error
        #[arg(long)]
        status: bool,
        #[command(flatten)]
        common: Common,
    },
    /// Show a subscription, with its backlog, last success and last error
    #[command(after_help = "Example:\n  quorate subscription show jobs s000000000000002a")]
    Show {
        queue: String,
        id: String,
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
    status: Option<Status>,
}

#[derive(Deserialize)]
struct Status {
    backlog: u64,
    dropped: u64,
    last_success: Option<String>,
    last_error: Option<LastError>,
}

#[derive(Deserialize)]
struct LastError {
    time: String,
    text: String,
}

impl Subscription {
    /// The backlog, the last success and the last error.
    fn status_cells(&self) -> anyhow::Result<[String; 3]> {
        let status = self.status.as_ref().context(
            "the node is of an older release, which does not show a subscription's status",
        )?;
        let last_error = status.last_error.as_ref();
        Ok([
            status.backlog.to_string(),
            or_dash(status.last_success.as_ref()),
            or_dash(last_error.map(|error| format!("{} {}", error.time, error.text))),
        ])
    }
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
            secret_file,
            common,
        } => {
            let mut options = Map::from_iter(options);
            if let Some(path) = secret_file {
                let secret = read_secret(&path).map_err(Error::msg)?;
                let other = options.insert("secret".into(), secret.into());
                ensure!(other.is_none(), "give either secret= or --secret-file");
            }
            let subscription = NewSubscription {
                subscriber,
                ttl,
                options,
            };
            create(&queue, &subscription, &common).await
        }
        Command::List {
            queue,
            status: false,
            common,
        } => list(&queue, &common).await,
        Command::List {
            queue,
            status: true,
            common,
        } => list_statuses(&queue, &common).await,
        Command::Show { queue, id, common } => show(&queue, &id, &common).await,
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

async fn list_statuses(queue: &str, common: &Common) -> anyhow::Result<()> {
    let mut client = common.remote.client()?;
    let path = subscriptions_path(queue) + "?status=true";
    let listed: Vec<Whole<Subscription>> = all_pages(&mut client, path).await?;

    let mut rows = Vec::new();
    for subscription in listed.iter().map(|item| &item.known) {
        let [backlog, last_success, last_error] = subscription.status_cells()?;
        let id = subscription.id.clone();
        let subscriber = subscription.subscriber.clone();
        let dropped = or_dash(subscription.status.as_ref().map(|status| status.dropped));
        rows.push([id, subscriber, backlog, dropped, last_success, last_error]);
    }

    if common.json {
        return output::json(&listed);
    }
    output::table(
        [
            "ID",
            "SUBSCRIBER",
            "BACKLOG",
            "DROPPED",
            "LAST SUCCESS",
            "LAST ERROR",
        ],
        rows,
    )
}

async fn show(queue: &str, id: &str, common: &Common) -> anyhow::Result<()> {
    let path = subscription_path(queue, id)? + "?status=true";
    let mut client = common.remote.client()?;
    let found: Whole<Subscription> = client.get(path).send_with_failover().await?.parse()?;

    let subscription = &found.known;
    let [backlog, last_success, last_error] = subscription.status_cells()?;
    if common.json {
        return output::json(&found);
    }

    let dropped = subscription.status.as_ref().map(|status| status.dropped);
    for (label, value) in [
        ("Subscriber:", subscription.subscriber.clone()),
        ("Confirmed:", subscription.confirmed.to_string()),
        ("TTL:", format!("{} s", subscription.ttl)),
        ("Age:", format!("{} s", subscription.age)),
        ("Backlog:", backlog),
        ("Last success:", last_success),
        ("Last error:", last_error),
        ("Dropped:", or_dash(dropped)),
    ] {
        output::line(format_args!("{label:14}{}", printable(&value)))?;
    }
    Ok(())
}

async fn delete(queue: &str, id: &str, common: &Common) -> anyhow::Result<()> {
    let path = subscription_path(queue, id)?;
    let mut client = common.remote.client()?;

    // The API would answer 204 for a mistyped id too.
    client.get(&path).send_with_failover().await?;
    client.delete(&path).send_with_failover().await?;

    let report = DeleteReport { deleted: true, id };
    common.report(&report, format_args!("Deleted {id}."))
}

fn subscriptions_path(queue: &str) -> String {
    queue_path(queue) + "/subscriptions"
}

fn subscription_path(queue: &str, id: &str) -> anyhow::Result<String> {
    ensure!(
        SubscriptionId::parse(id).is_some(),
        "{id:?} is not a subscription's id; see `quorate subscription list`"
    );
    Ok(format!("{}/{id}", subscriptions_path(queue)))
}
