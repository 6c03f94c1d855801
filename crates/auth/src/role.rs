//! What each role may do.

use clap::ValueEnum;
use serde::Serialize;

/// What a token allows. It is stored under its name, and the variants' doc comments are the command
/// line's help.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// All of `full`, and the cluster, its metrics, its backups and every project's tokens
    Admin,
    /// Everything within the project
    Full,
    /// Post messages
    Produce,
    /// All of `read`, and claim and delete messages
    Consume,
    /// List queues, and read their metadata, stats and messages
    Read,
    /// Read the metrics and the cluster's status, and nothing of any queue
    Monitor,
}

/// What an operation asks of its caller.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Permission {
    /// Not even a token.
    Nothing,
    AnyRole,
    /// Learning which queues there are, as clients do before anything else.
    Find,
    Read,
    Produce,
    Consume,
    /// Making a queue unless it exists, as SQS's producers and workers do when they start.
    Declare,
    /// Anything else within the project, such as making and deleting queues.
    Manage,
    /// Reading the metrics and the cluster's status.
    Monitor,
    /// Anything else that goes beyond one project.
    Administer,
}

impl Role {
    pub fn allows(self, permission: Permission) -> bool {
        match permission {
            Permission::Nothing | Permission::AnyRole => true,
            Permission::Find => self != Self::Monitor,
            Permission::Read => {
                matches!(self, Self::Admin | Self::Full | Self::Consume | Self::Read)
            }
            Permission::Produce => matches!(self, Self::Admin | Self::Full | Self::Produce),
            Permission::Consume => matches!(self, Self::Admin | Self::Full | Self::Consume),
            Permission::Declare => !matches!(self, Self::Read | Self::Monitor),
            Permission::Manage => matches!(self, Self::Admin | Self::Full),
            Permission::Monitor => matches!(self, Self::Admin | Self::Monitor),
            Permission::Administer => self == Self::Admin,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Admin => "admin",
            Self::Full => "full",
            Self::Produce => "produce",
            Self::Consume => "consume",
            Self::Read => "read",
            Self::Monitor => "monitor",
        }
    }

    pub fn all() -> impl Iterator<Item = Self> {
        Self::value_variants().iter().copied()
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::all().find(|role| role.name() == name)
    }
}
