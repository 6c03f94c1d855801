//! The settings of authentication and encryption. Their doc comments are the command line's help.

use std::path::PathBuf;

use clap::{Args, value_parser};
use quorate_client::Url;

#[derive(Clone, Args)]
#[group(skip)]
#[command(next_help_heading = "Authentication and encryption")]
pub struct Settings {
    /// Turns authentication on. The file holds a first admin token, of 16 characters or more
    #[arg(long, value_name = "FILE")]
    pub admin_token_file: Option<PathBuf>,
    /// The same token itself. Give it as a variable, since other users can see flags
    #[arg(long, value_name = "TOKEN")]
    pub admin_token: Option<String>,
    /// Turns authentication on without such a token, for when `quorate token create` has made one
    #[arg(long)]
    pub require_token: bool,
    /// Serve an address other than loopback without authentication
    #[arg(long)]
    pub allow_unauthenticated: bool,
    /// Turns authentication on, and accepts the tokens of this Keystone, such as
    /// https://keystone:5000/v3
    #[arg(long, value_name = "URL")]
    pub keystone_url: Option<Url>,
    /// The service user that checks tokens
    #[arg(long, value_name = "NAME", default_value = "quorate")]
    pub keystone_user: String,
    /// Holds that user's password
    #[arg(long, value_name = "FILE")]
    pub keystone_password_file: Option<PathBuf>,
    /// That user's project
    #[arg(long, value_name = "NAME", default_value = "service")]
    pub keystone_project: String,
    /// The domain of that user and project
    #[arg(long, value_name = "NAME", default_value = "Default")]
    pub keystone_domain: String,
    /// The Keystone role that makes its holder an admin here
    #[arg(long, value_name = "NAME", default_value = "admin")]
    pub keystone_admin_role: String,
    /// The Keystone role that lets its holder read the metrics and the cluster's status
    #[arg(long, value_name = "NAME")]
    pub keystone_monitor_role: Option<String>,
    /// The id of the one project in which those two roles count [default: Keystone's admin project,
    /// or any if it has none]
    #[arg(long, value_name = "ID")]
    pub keystone_admin_project: Option<String>,
    /// This service's type in Keystone's catalog, by which access rules name it
    #[arg(long, value_name = "TYPE", default_value = "messaging")]
    pub keystone_service_type: String,
    /// How long Keystone's approval of a token is remembered, and so how late a revocation can bite
    #[arg(
        long,
        value_name = "SECONDS",
        default_value_t = 60,
        value_parser = value_parser!(u32).range(..=86_400)
    )]
    pub keystone_cache_time: u32,
    /// The CA of Keystone's certificate [default: the system's]
    #[arg(long, value_name = "FILE")]
    pub keystone_ca: Option<PathBuf>,
    /// Signs pre-signed URLs, as Zaqar's secret_key does, and derives the secret keys of SQS
    /// [default: derived from the encryption keys, or made by the cluster]
    #[arg(long, value_name = "FILE")]
    pub signing_key_file: Option<PathBuf>,
    /// Keys for _enable_encrypt_messages, each a line of 64 hex digits; the first encrypts
    #[arg(long, value_name = "FILE")]
    pub encryption_key_file: Option<PathBuf>,
}

impl Settings {
    /// Whether callers must authenticate.
    pub fn is_on(&self) -> bool {
        self.require_token
            || self.admin_token.is_some()
            || self.admin_token_file.is_some()
            || self.keystone_url.is_some()
    }
}
