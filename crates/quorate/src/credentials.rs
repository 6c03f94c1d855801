//! `quorate token`, `quorate certs` and `quorate secret`.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand, value_parser};
use quorate_auth::{Role, parse_token_id};
use quorate_cluster::NodeId;
use quorate_tls::certificates::Authority;
use serde_json::{Value, json};

use crate::cli::parse_duration;
use crate::output::{self, or_dash};
use crate::remote::Remote;

#[derive(Subcommand)]
pub enum TokenCommand {
    /// Make a token for a project, and print it. It cannot be shown again
    #[command(
        after_help = "Example:\n  quorate token create --project billing --role produce --expires-in 90d"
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
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        remote: Remote,
    },
    /// List the tokens, without their secrets
    #[command(after_help = "Example:\n  quorate token list --project billing")]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        remote: Remote,
    },
    /// Revoke a token, on all nodes at once
    #[command(after_help = "Example:\n  quorate token revoke 5f1c9a0e7b3d2c48")]
    Revoke {
        /// The id from `quorate token list`, or the token itself
        #[arg(value_name = "ID")]
        id: String,
        #[command(flatten)]
        remote: Remote,
    },
}

pub async fn token(command: TokenCommand) -> anyhow::Result<()> {
    match command {
        TokenCommand::Create {
            role,
            expires_in,
            description,
            json,
            remote,
        } => {
            let ttl = expires_in.map(|life| life.as_secs().max(1));
            let request = json!({"project": remote.project, "role": role, "ttl": ttl, "description": description});
            let made: Value = remote
                .client()?
                .post("/admin/tokens")
                .json(&request)
                .send_with_failover()
                .await?
                .parse()?;
            if json {
                output::json(&made)
            } else {
                output::line(output::printable(
                    made["token"].as_str().unwrap_or_default(),
                ))
            }
        }
        TokenCommand::List { json, remote } => {
            let listing: Value = remote
                .client()?
                .get("/admin/tokens")
                .send_with_failover()
                .await?
                .parse()?;
            let all = listing["tokens"].as_array().into_iter().flatten();
            let tokens: Vec<_> = all
                .filter(|token| {
                    remote
                        .project
                        .as_ref()
                        .is_none_or(|project| token["project"] == *project)
                })
                .collect();
            let row = |token: &Value| {
                ["id", "project", "role", "created", "expires", "description"]
                    .map(|key| or_dash(token[key].as_str()))
            };
            match json {
                true => output::json(&tokens),
                false => output::table(
                    ["ID", "PROJECT", "ROLE", "CREATED", "EXPIRES", "DESCRIPTION"],
                    tokens.into_iter().map(row),
                ),
            }
        }
        TokenCommand::Revoke { id, remote } => {
            // A whole token must not travel in the path, which is logged.
            let id = id.split('_').nth(1).unwrap_or(&id);
            anyhow::ensure!(
                parse_token_id(id).is_some(),
                "a token's id is 16 hex digits; see `quorate token list`"
            );
            remote
                .client()?
                .delete(format!("/admin/tokens/{id}"))
                .send_with_failover()
                .await?;
            output::line(format_args!("Token {id} is revoked."))
        }
    }
}

#[derive(Debug, Args)]
pub struct CertsArguments {
    /// The nodes, each with any names by which clients reach its API
    #[arg(value_name = "ID[=HOST,...]", required = true, value_parser = parse_node)]
    nodes: Vec<(NodeId, Vec<String>)>,
    /// Where to write. A CA that is there is used again, and a node's older files are replaced
    #[arg(long, value_name = "DIR", default_value = "certs")]
    out: PathBuf,
    /// How long the nodes' certificates are valid
    #[arg(long, value_name = "N", default_value_t = 3650, value_parser = value_parser!(u32).range(1..=7300))]
    days: u32,
}

fn parse_node(text: &str) -> Result<(NodeId, Vec<String>), String> {
    let (id, hosts) = text.split_once('=').unwrap_or((text, ""));
    let hosts: Vec<_> = hosts
        .split(',')
        .map(str::trim)
        .filter(|host| !host.is_empty())
        .map(str::to_owned)
        .collect();
    let is_name = |host: &str| {
        host.bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_.*".contains(&byte))
    };
    match hosts
        .iter()
        .find(|host| !is_name(host) && host.parse::<std::net::IpAddr>().is_err())
    {
        Some(host) => Err(format!(
            "{host:?} is not a host name or an IP address; leave out the port"
        )),
        None => Ok((
            id.parse()
                .map_err(|_| "give a node's id, such as 2 or 2=node2.example.com")?,
            hosts,
        )),
    }
}

pub fn certs(arguments: CertsArguments) -> anyhow::Result<()> {
    let (authority, out) = (Authority::open(&arguments.out)?, arguments.out.display());
    if authority.is_new {
        output::line(format_args!(
            "Made the CA {out}/ca.crt. Keep {out}/ca.key off the nodes; it is needed only to add or renew one."
        ))?;
    }
    for (id, mut hosts) in arguments.nodes {
        hosts.extend(["localhost", "127.0.0.1", "::1"].map(str::to_owned));
        authority.issue(&format!("node-{id}"), &hosts, arguments.days)?;
        output::line(format_args!(
            "Node {id}: --peer-ca {out}/ca.crt --peer-cert {out}/node-{id}.crt --peer-key {out}/node-{id}.key"
        ))?;
    }
    Ok(())
}

pub fn secret() -> anyhow::Result<()> {
    output::line(hex::encode(rand::random::<[u8; 32]>()))
}
