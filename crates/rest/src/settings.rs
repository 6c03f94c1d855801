//! The API's settings, gathered from the crates that they belong to. The doc comments of flags are
//! the command line's help.

use clap::Args;
use quorate_http::HttpSettings;
use quorate_service::{Limits, ProjectLimits, check_order};

#[derive(Clone, Args)]
#[group(skip)]
pub struct Settings {
    #[command(flatten)]
    pub http: HttpSettings,
    #[command(flatten)]
    pub behaviour: Behaviour,
    #[command(flatten)]
    pub limits: Limits,
    #[command(flatten)]
    pub projects: ProjectLimits,
    #[command(flatten)]
    pub subscriptions: quorate_notify::Settings,
}

#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "API behaviour")]
pub struct Behaviour {
    /// Add an MD5 checksum of the body to each message in v1.1 and v2
    #[arg(long)]
    pub checksums: bool,
    /// Accept any Client-ID of 10 to 36 characters, not only a UUID
    #[arg(long)]
    pub any_client_id: bool,
    /// Let a v1 bulk delete remove claimed messages without naming their claim, as Zaqar does
    #[arg(long)]
    pub v1_bulk_delete_claimed: bool,
    /// Refuse a v2 bulk delete that has no claim_ids
    #[arg(long)]
    pub require_claim_ids: bool,
}

impl Settings {
    /// Checks the settings against each other.
    pub fn check(&self) -> Result<(), String> {
        self.limits.check()?;
        check_order(&[
            (
                "min-subscription-ttl",
                self.subscriptions.min_subscription_ttl,
            ),
            (
                "default-subscription-ttl",
                self.subscriptions.default_subscription_ttl,
            ),
        ])?;
        check_order(&[
            ("max-post-bytes", self.limits.max_post_bytes),
            ("max-buffered-bytes", self.http.max_buffered_bytes),
        ])
    }

    /// The part that holds for every protocol.
    pub fn for_service(&self) -> quorate_service::Settings {
        quorate_service::Settings {
            limits: self.limits.clone(),
            projects: self.projects.clone(),
            subscriptions: self.subscriptions.clone(),
        }
    }
}
