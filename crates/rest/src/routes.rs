//! Every route, in one table. The router, the home documents and the OpenAPI document are all made
//! from it.

use std::ops::RangeInclusive;

use http::Method;
use quorate_service::Operation::{self, *};
use quorate_service::{Limits, NameRule};

#[rustfmt::skip]
const UNVERSIONED: &[(Method, &str, Operation)] = &[
    (Method::GET, "/", Versions),
    (Method::GET, "/openapi.json", OpenApi),
    (Method::GET, "/healthz", Liveness),
    (Method::GET, "/readyz", Readiness),
    (Method::GET, "/console", Console),
    (Method::GET, "/console/{file}", Console),
    (Method::GET, "/whoami", WhoAmI),
    (Method::GET, "/metrics", Metrics),
    (Method::GET, "/admin/cluster", ClusterStatus),
    (Method::PUT, "/admin/cluster/nodes/{node_id}", AddNode),
    (Method::DELETE, "/admin/cluster/nodes/{node_id}", RemoveNode),
    (Method::POST, "/admin/cluster/leader", TransferLeader),
    (Method::GET, "/admin/backup", Backup),
    (Method::GET, "/admin/state-hash", StateHash),
    (Method::GET, "/admin/projects", ListProjects),
    (Method::POST, "/admin/tokens", CreateToken),
    (Method::GET, "/admin/tokens", ListTokens),
    (Method::DELETE, "/admin/tokens/{token_id}", RevokeToken),
];

/// The versions that have a route, its method, its path and its operation.
type Row = (&'static [Version], Method, &'static str, Operation);

const ALL: &[Version] = &Version::ALL;
const V1: &[Version] = &[Version::V1];
const AFTER_V1: &[Version] = &[Version::V1_1, Version::V2];
const V2: &[Version] = &[Version::V2];

/// Under a version's root.
const UNDER_ROOT: &[Row] = &[
    (ALL, Method::GET, "", Home),
    (V1, Method::GET, "/health", Ping),
    (AFTER_V1, Method::GET, "/ping", Ping),
    (AFTER_V1, Method::GET, "/health", Health),
    (ALL, Method::GET, "/queues", ListQueues),
    (V2, Method::GET, "/overview", Overview),
];

/// Under `/queues/{queue_name}` in a version's root.
#[rustfmt::skip]
const UNDER_QUEUE: &[Row] = &[
    (ALL, Method::PUT, "", CreateQueue),
    (ALL, Method::HEAD, "", QueueExists),
    (V1, Method::GET, "", QueueExists),
    (AFTER_V1, Method::GET, "", GetMetadata),
    (V2, Method::PATCH, "", PatchMetadata),
    (ALL, Method::DELETE, "", DeleteQueue),
    (V1, Method::GET, "/metadata", GetMetadata),
    (V1, Method::PUT, "/metadata", ReplaceMetadata),
    (ALL, Method::GET, "/stats", QueueStats),
    (V2, Method::POST, "/purge", PurgeQueue),
    (V2, Method::POST, "/share", ShareQueue),
    (ALL, Method::POST, "/messages", PostMessages),
    (ALL, Method::GET, "/messages", GetMessages),
    (ALL, Method::DELETE, "/messages", DeleteMessages),
    (ALL, Method::GET, "/messages/{message_id}", GetMessage),
    (ALL, Method::DELETE, "/messages/{message_id}", DeleteMessage),
    (ALL, Method::POST, "/claims", CreateClaim),
    (ALL, Method::GET, "/claims/{claim_id}", GetClaim),
    (ALL, Method::PATCH, "/claims/{claim_id}", RenewClaim),
    (ALL, Method::DELETE, "/claims/{claim_id}", ReleaseClaim),
    (V2, Method::POST, "/redrive", Redrive),
    (V2, Method::GET, "/browse", BrowseMessages),
    (V2, Method::DELETE, "/browse/{message_id}", RemoveMessage),
    (V2, Method::POST, "/subscriptions", Subscribe),
    (V2, Method::GET, "/subscriptions", ListSubscriptions),
    (V2, Method::GET, "/subscriptions/{subscription_id}", GetSubscription),
    (V2, Method::PATCH, "/subscriptions/{subscription_id}", UpdateSubscription),
    (V2, Method::DELETE, "/subscriptions/{subscription_id}", Unsubscribe),
    (V2, Method::PUT, "/subscriptions/{subscription_id}/confirm", ConfirmSubscription),
];

/// The root under which an admin reaches the queues of any project. It is a path and not a header
/// because an older node would ignore a header, and act in the wrong project.
pub(crate) const ADMIN_ROOT: &str = "/admin/projects/{project_id}/v2";

/// In `/v1/{project_id}`, these are routes and not projects.
const NOT_PROJECTS: [&str; 3] = ["queues", "health", "pools"];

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

    pub fn name_rule(self) -> NameRule {
        if self == Self::V1 {
            NameRule::WithoutDots
        } else {
            NameRule::WithDots
        }
    }

    pub fn page_limit(self, limits: &Limits) -> RangeInclusive<u32> {
        match self {
            Self::V1 => 1..=limits.v1_max_page_limit,
            Self::V1_1 | Self::V2 => 1..=limits.max_page_limit,
        }
    }

    pub fn needs_client_id(self, operation: Operation) -> bool {
        match operation {
            PostMessages | GetMessages => true,
            DeleteMessages | GetMessage | DeleteMessage | CreateClaim | GetClaim | RenewClaim
            | ReleaseClaim => self != Self::V1,
            _ => false,
        }
    }
}

/// A path and the operations on it.
pub(crate) struct Resource {
    /// `None` outside the versioned API.
    pub version: Option<Version>,
    /// With `{project_id}`, `{queue_name}` and at most one other variable.
    pub path: String,
    pub operations: Vec<(Method, Operation)>,
}

/// The variables of a path, still percent-encoded.
#[derive(Default)]
pub(crate) struct PathVariables<'a> {
    pub project: Option<&'a str>,
    /// The project under [`ADMIN_ROOT`].
    pub admins_project: Option<&'a str>,
    pub queue: Option<&'a str>,
    pub item: Option<&'a str>,
}

impl PathVariables<'_> {
    /// Whether what stands in the project's place cannot be one, so that the path is no route.
    pub fn has_reserved_project(&self) -> bool {
        self.project
            .is_some_and(|project| project.is_empty() || NOT_PROJECTS.contains(&project))
    }
}

impl Resource {
    /// Whether it is under [`ADMIN_ROOT`], where every operation takes an admin.
    pub fn is_for_admins(&self) -> bool {
        self.path.starts_with(ADMIN_ROOT)
    }

    /// HEAD is a GET without the body, unless it has an operation of its own.
    pub fn operation(&self, method: &Method) -> Option<Operation> {
        let found = self.operations.iter().find(|(known, _)| known == method);
        match found {
            Some((_, operation)) => Some(*operation),
            None if method == Method::HEAD => self.operation(&Method::GET),
            None => None,
        }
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
            .filter(|method| self.operation(method).is_some());
        let names: Vec<_> = allowed.map(Method::as_str).chain(["OPTIONS"]).collect();
        names.join(", ")
    }

    /// `path` must be one that this resource matches.
    pub fn variables<'a>(&self, path: &'a str) -> PathVariables<'a> {
        let mut variables = PathVariables::default();
        for (pattern, segment) in self.path.split('/').zip(path.split('/')) {
            match pattern {
                "{project_id}" if self.is_for_admins() => variables.admins_project = Some(segment),
                "{project_id}" => variables.project = Some(segment),
                "{queue_name}" => variables.queue = Some(segment),
                _ if pattern.starts_with('{') => variables.item = Some(segment),
                _ => {}
            }
        }
        variables
    }
}

/// The names of the variables in a path of the table.
pub(crate) fn variable_names(path: &str) -> impl Iterator<Item = &str> {
    path.split('/')
        .filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'))
}

/// The table, spelled out for each version and grouped by path.
pub(crate) fn resources() -> Vec<Resource> {
    let mut resources: Vec<Resource> = Vec::new();
    let mut add = |version, path: String, method: &Method, operation| {
        let entry = (method.clone(), operation);
        match resources.iter_mut().find(|resource| resource.path == path) {
            Some(resource) => resource.operations.push(entry),
            None => resources.push(Resource {
                version,
                path,
                operations: vec![entry],
            }),
        }
    };

    for (method, path, operation) in UNVERSIONED {
        add(None, (*path).to_owned(), method, *operation);
    }

    // Cloud Queues has the project in the path.
    let with_project = [(Version::V1, "/v1/{project_id}"), (Version::V2, ADMIN_ROOT)];
    let roots = Version::ALL.map(|version| (version, version.root()));
    for (version, root) in roots.into_iter().chain(with_project) {
        for (prefix, rows) in [("", UNDER_ROOT), ("/queues/{queue_name}", UNDER_QUEUE)] {
            for (versions, method, path, operation) in rows {
                let is_about_node = matches!(operation, Home | Ping | Health);
                if versions.contains(&version) && !(root == ADMIN_ROOT && is_about_node) {
                    add(
                        Some(version),
                        format!("{root}{prefix}{path}"),
                        method,
                        *operation,
                    );
                }
            }
        }
    }
    resources
}
