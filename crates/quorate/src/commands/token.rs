//! `quorate token`: makes, lists and revokes built-in tokens.

use std::time::Duration;

use anyhow::{Context, bail};
use clap::Subcommand;
use http::StatusCode;
use quorate_auth::{Role, format_token_id, parse_access_key_id, parse_token_id};
use serde::{Deserialize, Serialize};

use super::common::{Common, Whole};
use crate::output::{self, or_dash, printable};
use crate::remote::Remote;
use crate::values::parse_duration;

#[derive(Subcommand)]
pub enum Command {
    /// Make a token for a project, and print it. It cannot be shown again
    #[command(
        after_help = "Example:\n  quorate token create --project billing --role produce \
            --expires-in 90d\n  quorate token create --project billing --sqs > billing.env"
    )]
    Create {
        /// What the token may do
        #[arg(long, default_value = "full", ignore_case = true)]
        role: Role,
        /// Its life, such as 3600, 12h or 90d [default: for ever]
        #[arg(long, alias = "ttl", value_name = "TIME", value_parser = parse_duration)]
        expires_in: Option<Duration>,
        /// A note of what it is for
        #[arg(long, value_name = "TEXT")]
        description: Option<String>,
        /// Also make a pair of keys for clients of SQS, and print all three as NAME=VALUE lines
        #[arg(long)]
        sqs: bool,
        #[command(flatten)]
        common: Common,
    },
    /// List the tokens, without their secrets
    #[command(after_help = "Example:\n  quorate token list --project billing")]
    List(Common),
    /// Revoke a token, on all nodes at once
    #[command(after_help = "Example:\n  quorate token revoke 5f1c9a0e7b3d2c48")]
    Revoke {
        /// The id from `quorate token list`, the token itself, or its access key id
        #[arg(value_name = "ID")]
        id: String,
        /// Also end its pre-signed URLs, and the tokens that it made with all that they made. This
        /// works after it has been revoked or has expired, too
        #[arg(long)]
        cascade: bool,
        #[command(flatten)]
        remote: Remote,
    },
}

#[derive(Serialize)]
struct NewToken<'a> {
    project: Option<&'a str>,
    role: Role,
    ttl: Option<u64>,
    description: Option<String>,
    /// An earlier release refuses the field, even if it is false.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    sqs: bool,
}

#[derive(Deserialize)]
struct Created {
    id: Option<String>,
    token: String,
    access_key_id: Option<String>,
    secret_access_key: Option<String>,
}

#[derive(Deserialize)]
struct Listing {
    tokens: Vec<Whole<Token>>,
}

#[derive(Deserialize)]
struct Token {
    id: Option<String>,
    project: Option<String>,
    role: Option<String>,
    created: Option<String>,
    expires: Option<String>,
    made_by: Option<String>,
    description: Option<String>,
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Create {
            role,
            expires_in,
            description,
            sqs,
            common,
        } => {
            let token = NewToken {
                project: common.remote.project.as_deref(),
                role,
                ttl: expires_in.map(|life| life.as_secs().max(1)),
                description,
                sqs,
            };
            create(&token, &common).await
        }
        Command::List(common) => list(&common).await,
        Command::Revoke {
            id,
            cascade,
            remote,
        } => {
            let id = token_id_in(&id)?;
            if cascade {
                revoke_with_cascade(&id, &remote).await
            } else {
                revoke(&id, &remote).await
            }
        }
    }
}

async fn create(token: &NewToken<'_>, common: &Common) -> anyhow::Result<()> {
    let mut client = common.remote.client()?;
    let request = client.post("/admin/tokens").json_body(token);
    let created: Whole<Created> = request.send_with_failover().await?.parse()?;
    if !token.sqs {
        return common.report(&created, &created.known.token);
    }

    let made = &created.known;
    let (Some(key_id), Some(secret_key)) = (&made.access_key_id, &made.secret_access_key) else {
        bail!(
            "the node made token {} without keys for SQS; revoke it, and upgrade the node",
            printable(&or_dash(made.id.clone()))
        );
    };
    if common.json {
        return output::json(&created);
    }

    for (name, value) in [
        ("QUORATE_TOKEN", &made.token),
        ("AWS_ACCESS_KEY_ID", key_id),
        ("AWS_SECRET_ACCESS_KEY", secret_key),
    ] {
        output::line(format_args!("{name}={}", printable(value)))?;
    }
    Ok(())
}

async fn list(common: &Common) -> anyhow::Result<()> {
    let mut client = common.remote.client()?;
    let reply = client.get("/admin/tokens").send_with_failover().await?;
    let Listing { mut tokens } = reply.parse()?;
    if common.remote.project.is_some() {
        tokens.retain(|token| token.known.project == common.remote.project);
    }
    if common.json {
        return output::json(&tokens);
    }

    let row = |token: Token| {
        [
            token.id,
            token.project,
            token.role,
            token.created,
            token.expires,
            token.made_by,
            token.description,
        ]
        .map(or_dash)
    };
    output::table(
        [
            "ID",
            "PROJECT",
            "ROLE",
            "CREATED",
            "EXPIRES",
            "MADE BY",
            "DESCRIPTION",
        ],
        tokens.into_iter().map(|token| row(token.known)),
    )
}

fn token_id_in(id_or_token: &str) -> anyhow::Result<String> {
    // A whole token must not travel in the path, which is logged.
    let id = id_or_token.split('_').nth(1).unwrap_or(id_or_token);
    parse_token_id(id)
        .or_else(|| parse_access_key_id(id))
        .map(format_token_id)
        .context(
            "a token's id is 16 hex digits; see `quorate token list`. The first admin token has \
             no id: to replace it, change each node's --admin-token-file and send the node SIGHUP",
        )
}

async fn revoke(id: &str, remote: &Remote) -> anyhow::Result<()> {
    let mut client = remote.client()?;
    let request = client.delete(format!("/admin/tokens/{id}"));
    request.send_with_failover().await?;
    output::line(format_args!(
        "Token {id} is revoked.\n\
         Any tokens and pre-signed URLs that it made still work. To end those too, run \
         `quorate token revoke --cascade {id}`."
    ))
}

async fn revoke_with_cascade(id: &str, remote: &Remote) -> anyhow::Result<()> {
    let mut client = remote.client()?;
    let request = client.delete(format!("/admin/tokens/{id}?cascade=true"));
    let reply = match request.send_with_failover().await {
        // As during an upgrade. A leaked token must not be left working until that is over.
        Err(error) if error.is_transient() && !error.may_have_happened() => bail!(
            "{error}. Token {id} is not revoked; to revoke it alone during an upgrade, leave out \
             --cascade"
        ),
        // The cluster keeps no trace of a token that was revoked before the upgrade was over.
        Err(error) if error.status() == Some(StatusCode::NOT_FOUND) => bail!(
            "{error}. If token {id} was revoked or expired before the cluster's upgrade was over, \
             what it made may still work; see \"A leaked token\" in docs/security.md"
        ),
        result => result?,
    };

    let count = reply.header("x-revoked-tokens");
    let Some(count) = count.and_then(|count| count.parse::<u64>().ok()) else {
        bail!(
            "token {id} is revoked, but the node is too old for --cascade: the pre-signed URLs \
             and the tokens that it made still work"
        );
    };
    if reply.header("x-cascade") != Some("complete") {
        bail!(
            "token {id} is revoked, with what it has made since the cluster's upgrade ({count} \
             revoked now). But it is older than that, and what it made before still works; see \
             \"A leaked token\" in docs/security.md"
        );
    }
    output::line(format_args!(
        "Token {id} is revoked, with its pre-signed URLs and the tokens that it made \
         ({count} revoked now)."
    ))?;
    if count == 0 {
        output::line(
            "That counts only tokens, and none was left to revoke. The pre-signed URLs no longer \
             work.",
        )?;
    }
    Ok(())
}
