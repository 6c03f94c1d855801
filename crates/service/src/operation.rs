//! The list of operations, and what each asks of its caller and of the node.

use quorate_auth::Permission;

use crate::admission::PARSED_BYTES_PER_BYTE;
use crate::settings::Limits;

/// Admin actions, and those that change a whole queue, are logged under this target, which no
/// filter is meant to turn off.
pub const AUDIT_LOG: &str = "audit";

/// What a request asks for, whatever its protocol. The OpenAPI document's ids and the audit log's
/// actions are made from these names, so they stay as they are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    // A protocol answers these itself, since they only describe it or its caller.
    Versions,
    Home,
    OpenApi,
    Console,
    WhoAmI,
    Liveness,

    // The node and the cluster.
    Readiness,
    Ping,
    Health,
    Metrics,
    ClusterStatus,
    AddNode,
    RemoveNode,
    TransferLeader,
    Backup,
    StateHash,
    CreateToken,
    ListTokens,
    RevokeToken,

    // Queues.
    ListQueues,
    CreateQueue,
    QueueExists,
    GetMetadata,
    ReplaceMetadata,
    PatchMetadata,
    DeleteQueue,
    PurgeQueue,
    ShareQueue,
    QueueStats,
    // What an SQS worker does as it starts: finding a queue, and making it unless it exists.
    FindQueues,
    DeclareQueue,

    // Messages and claims.
    PostMessages,
    GetMessages,
    DeleteMessages,
    GetMessage,
    DeleteMessage,
    CreateClaim,
    GetClaim,
    RenewClaim,
    ReleaseClaim,
    Redrive,

    // Subscriptions.
    Subscribe,
    ListSubscriptions,
    GetSubscription,
    UpdateSubscription,
    Unsubscribe,
    ConfirmSubscription,

    // An operator's view of projects, queues and messages.
    ListProjects,
    Overview,
    BrowseMessages,
    RemoveMessage,
}

impl Operation {
    /// Exhaustive, so that a new operation cannot be left open.
    pub fn permission(self) -> Permission {
        use Operation::*;
        match self {
            Versions | Liveness | Readiness | Console => Permission::Nothing,
            OpenApi | WhoAmI | Home | Ping => Permission::AnyRole,
            // pyrax checks that a queue exists before it does anything else.
            QueueExists | FindQueues => Permission::Find,
            DeclareQueue => Permission::Declare,
            Overview | BrowseMessages => Permission::Read,
            RemoveMessage => Permission::Manage,
            ListProjects => Permission::Administer,
            ListQueues | GetMetadata | QueueStats | GetMessages | GetMessage | GetClaim => {
                Permission::Read
            }
            PostMessages => Permission::Produce,
            CreateClaim | RenewClaim | ReleaseClaim | DeleteMessage | DeleteMessages => {
                Permission::Consume
            }
            CreateQueue | ReplaceMetadata | PatchMetadata | DeleteQueue | PurgeQueue
            | ShareQueue => Permission::Manage,
            // A subscription's options can hold secrets, so even reading one takes this.
            Redrive | Subscribe | ListSubscriptions | GetSubscription | UpdateSubscription
            | Unsubscribe | ConfirmSubscription => Permission::Manage,
            Metrics | ClusterStatus => Permission::Monitor,
            // The health check writes to a queue of its own.
            Health | AddNode | RemoveNode | TransferLeader | Backup | StateHash | CreateToken
            | ListTokens | RevokeToken => Permission::Administer,
        }
    }

    /// Whether it answers from this node alone, so that nothing in the log checks the caller's
    /// token.
    pub(crate) fn is_local(self) -> bool {
        matches!(
            self,
            Self::OpenApi
                | Self::Home
                | Self::Ping
                | Self::Health
                | Self::ClusterStatus
                | Self::WhoAmI
                | Self::Metrics
        )
    }

    /// Whether the log should say who did it.
    pub fn is_audited(self) -> bool {
        self.permission() == Permission::Administer
            && !matches!(self, Self::ClusterStatus | Self::Health | Self::Metrics)
    }

    /// The same for an operation on a queue: it destroys or moves messages as no worker does, lets
    /// others have them, or changes the rules that they are kept by.
    pub fn is_audited_on_queue(self) -> bool {
        use Operation::*;
        matches!(
            self,
            DeleteQueue
                | PurgeQueue
                | RemoveMessage
                | Redrive
                | ShareQueue
                | Subscribe
                | UpdateSubscription
                | Unsubscribe
                | ReplaceMetadata
                | PatchMetadata
        )
    }

    /// The same for an admin who names the project to act in. Left out is only what the console
    /// polls, none of which shows a message.
    pub fn is_audited_in_named_project(self) -> bool {
        use Operation::*;
        !matches!(
            self,
            Overview | QueueStats | ListQueues | GetMetadata | ListSubscriptions
        )
    }

    /// Whether a load balancer asks it. These are answered however busy the node is.
    pub fn is_health_check(self) -> bool {
        matches!(self, Self::Liveness | Self::Readiness | Self::Ping)
    }

    /// The longest body that its request may have.
    pub fn body_bytes_max(self, limits: &Limits) -> u32 {
        match self {
            Self::PostMessages => limits.max_post_bytes,
            _ => limits.max_metadata_bytes,
        }
    }

    /// The memory that it takes however short its request is. Some operations are answered with
    /// the whole record, however little of it they change.
    pub fn outcome_bytes(self, limits: &Limits) -> usize {
        let record_bytes = limits.max_metadata_bytes as usize;
        match self {
            Self::PatchMetadata => PARSED_BYTES_PER_BYTE * record_bytes,
            Self::Subscribe | Self::UpdateSubscription | Self::ConfirmSubscription => record_bytes,
            _ => 0,
        }
    }
}
