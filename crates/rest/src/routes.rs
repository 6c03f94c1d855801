//! Every route, in one table. The router, the home documents and the OpenAPI document are all made
//! from it.

use http::Method;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Version {
    V1,
    V1_1,
    V2,
}

impl Version {
    pub const ALL: [Self; 3] = [Self::V1, Self::V1_1, Self::V2];

    pub fn root(self) -> &'static str {
        match self {
            Self::V1 => "/v1",
            Self::V1_1 => "/v1.1",
            Self::V2 => "/v2",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Operation {
    Versions,
    OpenApi,
    Liveness,
    Readiness,
    Console,
    WhoAmI,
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
    Home,
    Ping,
    Health,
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
    Subscribe,
    ListSubscriptions,
    GetSubscription,
    UpdateSubscription,
    Unsubscribe,
    ConfirmSubscription,
}

/// A path and the operations on it.
pub(crate) struct Resource {
    /// `None` outside the versioned API.
    pub version: Option<Version>,
    /// With `{project_id}`, `{queue_name}` and at most one other variable.
    pub path: String,
    pub operations: Vec<(Method, Operation)>,
}

impl Resource {
    /// HEAD is a GET without the body, unless it has an operation of its own.
    pub fn operation(&self, method: &Method) -> Option<Operation> {
        let find = |method: &Method| {
            self.operations
                .iter()
                .find(|(known, _)| known == method)
                .map(|(_, operation)| *operation)
        };
        find(method).or_else(|| find(&Method::GET).filter(|_| method == Method::HEAD))
    }

    /// The value of the `Allow` header.
    pub fn allow(&self) -> String {
        let methods = [
            Method::GET,
            Method::HEAD,
            Method::POST,
            Method::PUT,
            Method::PATCH,
            Method::DELETE,
        ];
        let allowed = methods
            .iter()
            .filter(|method| self.operation(method).is_some())
            .map(Method::as_str);
        allowed.chain(["OPTIONS"]).collect::<Vec<_>>().join(", ")
    }
}

/// In `/v1/{project_id}`, these are routes and not projects.
pub(crate) const NOT_PROJECTS: [&str; 3] = ["queues", "health", "pools"];

const UNVERSIONED: &[(Method, &str, Operation)] = &[
    (Method::GET, "/", Operation::Versions),
    (Method::GET, "/openapi.json", Operation::OpenApi),
    (Method::GET, "/healthz", Operation::Liveness),
    (Method::GET, "/readyz", Operation::Readiness),
    (Method::GET, "/console", Operation::Console),
    (Method::GET, "/console/{file}", Operation::Console),
    (Method::GET, "/whoami", Operation::WhoAmI),
    (Method::GET, "/metrics", Operation::Metrics),
    (Method::GET, "/admin/cluster", Operation::ClusterStatus),
    (
        Method::PUT,
        "/admin/cluster/nodes/{node_id}",
        Operation::AddNode,
    ),
    (
        Method::DELETE,
        "/admin/cluster/nodes/{node_id}",
        Operation::RemoveNode,
    ),
    (
        Method::POST,
        "/admin/cluster/leader",
        Operation::TransferLeader,
    ),
    (Method::GET, "/admin/backup", Operation::Backup),
    (Method::GET, "/admin/state-hash", Operation::StateHash),
    (Method::POST, "/admin/tokens", Operation::CreateToken),
    (Method::GET, "/admin/tokens", Operation::ListTokens),
    (
        Method::DELETE,
        "/admin/tokens/{token_id}",
        Operation::RevokeToken,
    ),
];

const ALL: &[Version] = &Version::ALL;
const V1: &[Version] = &[Version::V1];
const LATER: &[Version] = &[Version::V1_1, Version::V2];
const V2: &[Version] = &[Version::V2];

const VERSIONED: &[(&[Version], Method, &str, Operation)] = &[
    (ALL, Method::GET, "", Operation::Home),
    (V1, Method::GET, "/health", Operation::Ping),
    (LATER, Method::GET, "/ping", Operation::Ping),
    (LATER, Method::GET, "/health", Operation::Health),
    (ALL, Method::GET, "/queues", Operation::ListQueues),
    (
        ALL,
        Method::PUT,
        "/queues/{queue_name}",
        Operation::CreateQueue,
    ),
    (
        ALL,
        Method::HEAD,
        "/queues/{queue_name}",
        Operation::QueueExists,
    ),
    (
        V1,
        Method::GET,
        "/queues/{queue_name}",
        Operation::QueueExists,
    ),
    (
        LATER,
        Method::GET,
        "/queues/{queue_name}",
        Operation::GetMetadata,
    ),
    (
        V2,
        Method::PATCH,
        "/queues/{queue_name}",
        Operation::PatchMetadata,
    ),
    (
        ALL,
        Method::DELETE,
        "/queues/{queue_name}",
        Operation::DeleteQueue,
    ),
    (
        V1,
        Method::GET,
        "/queues/{queue_name}/metadata",
        Operation::GetMetadata,
    ),
    (
        V1,
        Method::PUT,
        "/queues/{queue_name}/metadata",
        Operation::ReplaceMetadata,
    ),
    (
        ALL,
        Method::GET,
        "/queues/{queue_name}/stats",
        Operation::QueueStats,
    ),
    (
        V2,
        Method::POST,
        "/queues/{queue_name}/purge",
        Operation::PurgeQueue,
    ),
    (
        V2,
        Method::POST,
        "/queues/{queue_name}/share",
        Operation::ShareQueue,
    ),
    (
        ALL,
        Method::POST,
        "/queues/{queue_name}/messages",
        Operation::PostMessages,
    ),
    (
        ALL,
        Method::GET,
        "/queues/{queue_name}/messages",
        Operation::GetMessages,
    ),
    (
        ALL,
        Method::DELETE,
        "/queues/{queue_name}/messages",
        Operation::DeleteMessages,
    ),
    (
        ALL,
        Method::GET,
        "/queues/{queue_name}/messages/{message_id}",
        Operation::GetMessage,
    ),
    (
        ALL,
        Method::DELETE,
        "/queues/{queue_name}/messages/{message_id}",
        Operation::DeleteMessage,
    ),
    (
        ALL,
        Method::POST,
        "/queues/{queue_name}/claims",
        Operation::CreateClaim,
    ),
    (
        ALL,
        Method::GET,
        "/queues/{queue_name}/claims/{claim_id}",
        Operation::GetClaim,
    ),
    (
        ALL,
        Method::PATCH,
        "/queues/{queue_name}/claims/{claim_id}",
        Operation::RenewClaim,
    ),
    (
        ALL,
        Method::DELETE,
        "/queues/{queue_name}/claims/{claim_id}",
        Operation::ReleaseClaim,
    ),
    (
        V2,
        Method::POST,
        "/queues/{queue_name}/redrive",
        Operation::Redrive,
    ),
    (
        V2,
        Method::POST,
        "/queues/{queue_name}/subscriptions",
        Operation::Subscribe,
    ),
    (
        V2,
        Method::GET,
        "/queues/{queue_name}/subscriptions",
        Operation::ListSubscriptions,
    ),
    (
        V2,
        Method::GET,
        "/queues/{queue_name}/subscriptions/{subscription_id}",
        Operation::GetSubscription,
    ),
    (
        V2,
        Method::PATCH,
        "/queues/{queue_name}/subscriptions/{subscription_id}",
        Operation::UpdateSubscription,
    ),
    (
        V2,
        Method::DELETE,
        "/queues/{queue_name}/subscriptions/{subscription_id}",
        Operation::Unsubscribe,
    ),
    (
        V2,
        Method::PUT,
        "/queues/{queue_name}/subscriptions/{subscription_id}/confirm",
        Operation::ConfirmSubscription,
    ),
];

pub(crate) fn resources() -> Vec<Resource> {
    let mut resources: Vec<Resource> = Vec::new();
    let mut add = |version, path: String, method: &Method, operation| {
        if !resources.iter().any(|resource| resource.path == path) {
            resources.push(Resource {
                version,
                path: path.clone(),
                operations: Vec::new(),
            });
        }
        let resource = resources.iter_mut().find(|resource| resource.path == path);
        resource
            .into_iter()
            .for_each(|resource| resource.operations.push((method.clone(), operation)));
    };
    for (method, path, operation) in UNVERSIONED {
        add(None, (*path).to_owned(), method, *operation);
    }
    let roots = Version::ALL
        .map(|version| (version, version.root()))
        .into_iter()
        .chain([(Version::V1, "/v1/{project_id}")]);
    for (version, root) in roots {
        for (_, method, path, operation) in VERSIONED
            .iter()
            .filter(|(versions, ..)| versions.contains(&version))
        {
            add(Some(version), format!("{root}{path}"), method, *operation);
        }
    }
    resources
}

impl Operation {
    pub fn needs_client_id(self, version: Version) -> bool {
        use Operation::*;
        match self {
            PostMessages | GetMessages => true,
            DeleteMessages | GetMessage | DeleteMessage | CreateClaim | GetClaim | RenewClaim
            | ReleaseClaim => version != Version::V1,
            _ => false,
        }
    }
}
