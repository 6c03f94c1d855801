//! Every route, with every kind of caller.

use futures::future::join_all;
use serde_json::{Value, json};

use crate::support::*;

const ROLES: [&str; 6] = ["admin", "full", "produce", "consume", "read", "monitor"];
const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
const OWNER: &str = "owner";

type Who = &'static [&'static str];
const EVERYONE: Who = &[
    "nobody", "admin", "full", "produce", "consume", "read", "monitor",
];
const ANY_ROLE: Who = &ROLES;
const QUEUE_USERS: Who = &["admin", "full", "produce", "consume", "read"];
const READERS: Who = &["admin", "full", "consume", "read"];
const PRODUCERS: Who = &["admin", "full", "produce"];
const CONSUMERS: Who = &["admin", "full", "consume"];
const MANAGERS: Who = &["admin", "full"];
const MONITORS: Who = &["admin", "monitor"];
const ADMINS: Who = &["admin"];

/// Who may do what. `V` is any version's root, `Q` a queue in it, and a final `*` anything. The
/// first match counts.
const TABLE: &[(&str, &str, Who)] = &[
    ("GET", "/", EVERYONE),
    ("GET", "/healthz", EVERYONE),
    ("GET", "/readyz", EVERYONE),
    ("GET", "/console", EVERYONE),
    ("GET", "/console/{file}", EVERYONE),
    ("GET", "/openapi.json", ANY_ROLE),
    ("GET", "/whoami", ANY_ROLE),
    ("GET", "/metrics", MONITORS),
    ("GET", "/admin/cluster", MONITORS),
    ("PUT DELETE", "/admin/cluster/nodes/{node_id}", ADMINS),
    ("POST", "/admin/cluster/leader", ADMINS),
    ("GET", "/admin/backup", ADMINS),
    ("GET", "/admin/state-hash", ADMINS),
    ("GET POST", "/admin/tokens", ADMINS),
    ("DELETE", "/admin/tokens/{token_id}", ADMINS),
    ("GET HEAD POST PUT PATCH DELETE", "/admin/projects*", ADMINS),
    ("GET", "V", ANY_ROLE),
    ("GET", "V/ping", ANY_ROLE),
    // In v1, health is the ping, and a queue's GET says only that it exists.
    ("GET", "/v1/health", ANY_ROLE),
    ("GET", "/v1/queues/{queue_name}", QUEUE_USERS),
    ("GET", "V/health", ADMINS),
    ("GET", "V/queues", READERS),
    ("GET", "V/overview", READERS),
    ("GET", "Q/browse", READERS),
    ("DELETE", "Q/browse/{message_id}", MANAGERS),
    ("HEAD", "Q", QUEUE_USERS),
    ("GET", "Q", READERS),
    ("PUT PATCH DELETE", "Q", MANAGERS),
    ("GET", "Q/metadata", READERS),
    ("PUT", "Q/metadata", MANAGERS),
    ("GET", "Q/stats", READERS),
    ("POST", "Q/purge", MANAGERS),
    ("POST", "Q/share", MANAGERS),
    ("POST", "/v2/queues/{queue_name}/redrive", MANAGERS),
    (
        "GET HEAD POST PUT PATCH DELETE",
        "/v2/queues/{queue_name}/subscriptions*",
        MANAGERS,
    ),
    ("POST", "Q/messages", PRODUCERS),
    ("GET", "Q/messages", READERS),
    ("DELETE", "Q/messages", CONSUMERS),
    ("GET", "Q/messages/{message_id}", READERS),
    ("DELETE", "Q/messages/{message_id}", CONSUMERS),
    ("POST", "Q/claims", CONSUMERS),
    ("GET", "Q/claims/{claim_id}", READERS),
    ("PATCH DELETE", "Q/claims/{claim_id}", CONSUMERS),
];

fn who_may(method: &str, path: &str) -> Option<Who> {
    let path = path.replace("/v1/{project_id}", "/v1");
    let matches = |pattern: &str| {
        ["/v1", "/v1.1", "/v2"].iter().any(|root| {
            let pattern = pattern
                .replace('Q', "V/queues/{queue_name}")
                .replace('V', root);
            pattern
                .strip_suffix('*')
                .map_or(path == pattern, |prefix| path.starts_with(prefix))
        })
    };
    let row = TABLE
        .iter()
        .find(|(methods, pattern, _)| methods.contains(method) && matches(pattern));
    row.map(|(.., who)| *who)
}

/// The owner's queue, with a claimed message and a ready one.
struct Property {
    secret: String,
    message_id: String,
    claim_id: String,
}

impl Property {
    async fn make(owner: &Caller) -> Self {
        let secret = marker();
        owner
            .send("PUT /v2/queues/kept", json!({"note": secret}))
            .await
            .is(201);
        owner.call(format!("PUT /v2/queues/{secret}")).await.is(201);
        owner.post("kept", &secret).await.is(201);

        let claim_id = owner
            .send("POST /v2/queues/kept/claims", json!({"ttl": 3600}))
            .await
            .is(201)
            .id();
        Self {
            message_id: owner.post("kept", &secret).await.is(201).id(),
            secret,
            claim_id,
        }
    }

    async fn state(&self, owner: &Caller) -> Value {
        let read = async |path: &str| {
            owner
                .call(format!("GET /v2/queues/kept{path}"))
                .await
                .is(200)
                .json()
        };
        let stats = read("/stats").await;
        let claim = read(&format!("/claims/{}", self.claim_id)).await;
        let counts = [&stats["messages"]["free"], &stats["messages"]["claimed"]];
        json!([
            read("").await,
            counts,
            claim["ttl"],
            owner.bodies("kept").await
        ])
    }

    /// Well formed where it concerns a queue, so that it would have its effect if it were let in.
    async fn request(&self, caller: &Caller, method: &str, path: &str, queue: &str) -> Answer {
        let variable = |segment| match segment {
            "{project_id}" => OWNER,
            "{queue_name}" => queue,
            "{message_id}" => &self.message_id,
            "{claim_id}" => &self.claim_id,
            _ if segment.starts_with('{') => "99",
            _ => segment,
        };
        let mut target = path.split('/').map(variable).collect::<Vec<_>>().join("/");
        let message = json!([{"ttl": 600, "body": "walk"}]);
        let mut caller = caller.clone();
        let body = match (method, path.rsplit('/').next().unwrap()) {
            ("POST", "messages") if path.starts_with("/v1/") => message.to_string(),
            ("POST", "messages") => json!({"messages": message}).to_string(),
            ("POST", "claims") | ("PATCH", "{claim_id}") => {
                json!({"ttl": 600, "grace": 60}).to_string()
            }
            ("PUT", "metadata") | ("POST", "share") => "{}".into(),
            ("PATCH", "{queue_name}") => {
                caller = caller.with(
                    "content-type",
                    "application/openstack-messaging-v2.0-json-patch",
                );
                json!([{"op": "add", "path": "/metadata/walked", "value": 1}]).to_string()
            }
            ("GET" | "DELETE", "messages") => {
                target = format!("{target}?ids={}", self.message_id);
                String::new()
            }
            _ => String::new(),
        };
        caller.send(format!("{method} {target}"), body).await
    }
}

#[tokio::test]
async fn every_route_admits_only_those_in_the_table() {
    let node = locked_node(&[]).await;
    let admin = Caller::admin(&node);
    let document = admin.call("GET /openapi.json").await.is(200).json();
    let mut routes = Vec::new();
    let mut unrouted = Vec::new();
    for (path, operations) in document["paths"].as_object().unwrap() {
        let is_routed = |method: &str| operations.get(method.to_lowercase()).is_some();
        assert_eq!(
            METHODS
                .into_iter()
                .filter(|method| is_routed(method))
                .count(),
            operations.as_object().unwrap().len()
        );

        for method in METHODS {
            // A HEAD without an operation of its own is a GET.
            let like = if method == "HEAD" && !is_routed(method) {
                "GET"
            } else {
                method
            };
            if is_routed(like) {
                let who = who_may(like, path)
                    .unwrap_or_else(|| panic!("add {like} {path} to this test's table"));
                routes.push((method, path.as_str(), who));
            } else {
                unrouted.push((method, path.as_str()));
            }
        }
    }
    assert!(routes.len() > 100, "the document lacks routes: {routes:?}");

    // Every caller claims to be the owner and an admin; only the token may count.
    let claimant = Caller::anonymous(&node)
        .with("x-project-id", OWNER)
        .with("x-roles", "admin");
    let mut callers = vec![(OWNER, "nobody", claimant.clone())];
    for (project, role) in ROLES
        .map(|role| (OWNER, role))
        .into_iter()
        .chain([("foreign", "full"), ("foreign", "admin")])
    {
        callers.push((
            project,
            role,
            claimant.with("x-auth-token", &admin.make_token(project, role).await.text),
        ));
    }
    let owner = Caller::holding(&node, &admin.make_token(OWNER, "full").await.text);
    let property = Property::make(&owner).await;
    let before = property.state(&owner).await;

    let walks = callers.iter().map(async |(project, role, caller)| {
        let mut faults = Vec::new();
        for &(method, path, who) in &routes {
            // Under this root, only the role counts.
            let is_foreign = *project != OWNER && !path.starts_with("/admin/projects/");
            let refusal = match who.contains(role) {
                false if *role == "nobody" => &[401][..],
                false if is_foreign && path.contains("{project_id}") => &[401, 403],
                false => &[403],
                true if is_foreign && path.contains("{project_id}") => &[401],
                true => &[],
            };
            // Those with a right to change the owner's queue get another, so that any change to it
            // is a fault.
            let queue = if refusal.is_empty() && !is_foreign {
                role
            } else {
                "kept"
            };
            let answer = property.request(caller, method, path, queue).await;
            let is_right = match answer.status() {
                status if refusal.is_empty() => !matches!(status, 401 | 403 | 405 | 500..),
                status => refusal.contains(&status),
            };
            let must_not_see =
                !refusal.is_empty() || (is_foreign && who != ADMINS && who != MONITORS);
            if !is_right || (must_not_see && answer.text().contains(&property.secret)) {
                faults.push(format!(
                    "{role} of {project}: {method} {path} gave {} {}",
                    answer.status(),
                    answer.text()
                ));
            }
        }
        faults
    });
    let faults = join_all(walks).await.concat();
    assert!(faults.is_empty(), "{faults:#?}");

    for (method, path) in unrouted {
        property
            .request(&claimant, method, path, "kept")
            .await
            .is(401);
    }
    assert_eq!(property.state(&owner).await, before);
}
