//! Keystone's tokens, against a stand-in.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use jiff::Timestamp;
use quorate_harness::{Node, Port, eventually};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, JoinSet};

use crate::support::*;

const PASSWORD: &str = "service-password-u8Hq2Lm";
const SERVICE_TOKEN_PREFIX: &str = "service-token-";
const HOUR: Duration = Duration::from_secs(3600);
const LIST: &str = "GET /v2/queues";

#[derive(Default)]
struct State {
    /// What each caller's token is said to be.
    tokens: HashMap<String, Value>,
    service_token: Option<String>,
    service_token_life: Duration,
    refuses_logins: bool,
    /// Given for every check, in place of the truth.
    fault: Option<(u16, &'static str)>,
    logins: usize,
    checks: usize,
}

fn describe(project: Option<&str>, roles: &[&str], life: Duration) -> Value {
    let now = Timestamp::now();
    let roles = Vec::from_iter(roles.iter().map(|name| json!({"name": name})));
    let mut token = json!({
        "issued_at": format!("{now:.6}"),
        "expires_at": format!("{:.6}", now + life),
        "user": {"id": "user-7"},
    });
    if let Some(id) = project {
        token["project"] = json!({"id": id, "name": "not the id"});
        token["roles"] = roles.into();
    }
    json!({"token": token})
}

impl State {
    fn answer(&mut self, request: &Parts, body: &[u8]) -> Response<Full<Bytes>> {
        let reply = |status: u16, body: String| {
            Response::builder()
                .status(status)
                .body(Full::from(body))
                .unwrap()
        };
        let header = |name| {
            request
                .headers
                .get(name)
                .map(|value| value.to_str().unwrap())
        };
        if request.uri.path() != "/v3/auth/tokens" {
            return reply(400, String::new());
        }
        if request.method == Method::POST {
            let login: Value = serde_json::from_slice(body).unwrap();
            if self.refuses_logins
                || login["auth"]["identity"]["password"]["user"]["password"] != PASSWORD
            {
                return reply(401, String::new());
            }
            self.logins += 1;
            let mut reply = reply(
                201,
                describe(Some("service"), &["service"], self.service_token_life).to_string(),
            );
            let token = self
                .service_token
                .insert(format!("{SERVICE_TOKEN_PREFIX}{}", self.logins));
            reply
                .headers_mut()
                .insert("x-subject-token", token.parse().unwrap());
            return reply;
        }
        if self.service_token.is_none() || header("x-auth-token") != self.service_token.as_deref() {
            return reply(401, String::new());
        }
        self.checks += 1;
        match (
            self.fault,
            self.tokens.get(header("x-subject-token").unwrap()),
        ) {
            (Some((status, body)), _) => reply(status, body.into()),
            (None, Some(token)) => reply(200, token.to_string()),
            (None, None) => reply(404, String::new()),
        }
    }
}

struct Keystone {
    port: Port,
    state: Arc<Mutex<State>>,
    server: Option<JoinHandle<()>>,
    files: TempDir,
}

impl Keystone {
    async fn new() -> Self {
        let state = Arc::new(Mutex::new(State {
            service_token_life: HOUR,
            ..State::default()
        }));
        let mut keystone = Self {
            port: Port::reserve(),
            state,
            server: None,
            files: TempDir::new().unwrap(),
        };
        keystone.start().await;
        keystone
    }

    async fn start(&mut self) {
        let listener = eventually("the port is free", async || {
            TcpListener::bind(self.port.address()).await.ok()
        })
        .await;
        let state = self.state.clone();
        self.server = Some(tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                let stream = listener.accept().await.unwrap().0;
                let state = state.clone();
                let service = service_fn(move |request: Request<Incoming>| {
                    let state = state.clone();
                    async move {
                        let (request, body) = request.into_parts();
                        let body = body.collect().await.unwrap().to_bytes();
                        Ok::<_, Infallible>(state.lock().unwrap().answer(&request, &body))
                    }
                });
                connections
                    .spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
            }
        }));
    }

    async fn stop(&mut self) {
        let server = self.server.take().unwrap();
        server.abort();
        server.await.unwrap_err();
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn url(&self) -> String {
        format!("http://{}/v3", self.port.address())
    }

    fn issue(&self, project: Option<&str>, roles: &[&str], life: Duration) -> String {
        let token = marker();
        self.state()
            .tokens
            .insert(token.clone(), describe(project, roles, life));
        token
    }

    /// With a token that no node has seen.
    fn member(&self, node: &Node) -> Caller {
        Caller::holding(
            node,
            &self.issue(Some("billing"), &["member", "reader"], HOUR),
        )
    }

    async fn node(&self, cache_seconds: &str) -> Node {
        let url = self.url();
        let password = write_file(self.files.path(), "password", PASSWORD);
        let flags = [
            "--keystone-url",
            &url,
            "--keystone-password-file",
            &password,
            "--log-level",
            "debug",
        ];
        open_node(&[&flags[..], &["--keystone-cache-time", cache_seconds]].concat()).await
    }
}

async fn wait_until_refused(caller: &Caller) {
    eventually("the token is refused", async || {
        (caller.call(LIST).await.status() == 401).then_some(())
    })
    .await;
}

#[tokio::test]
async fn keystone_gives_the_project_and_the_role() {
    let keystone = Keystone::new().await;
    let node = keystone.node("3600").await;
    let holder = |project, roles| Caller::holding(&node, &keystone.issue(project, roles, HOUR));
    let member = keystone
        .member(&node)
        .with("x-project-id", "shop")
        .with("x-roles", "admin");
    member.post("q", "invoice").await.is(201);
    member.call("GET /v1/billing/queues/q/stats").await.is(200);
    member.call("GET /v1/shop/queues").await.is(401);
    member.call("GET /v2/health").await.is(403);
    assert!(
        holder(Some("shop"), &["member"])
            .with("x-project-id", "billing")
            .bodies("q")
            .await
            .is_empty()
    );

    let reader = holder(Some("billing"), &["reader"]);
    assert_eq!(reader.bodies("q").await, ["invoice"]);
    reader.post("q", "refused").await.is(403);

    let admin = holder(Some("ops"), &["admin", "member", "reader"]);
    admin.call("GET /v2/health").await.is(200);
    let built_in = admin.make_token("billing", "read").await;
    let checks = keystone.state().checks;
    assert_eq!(
        Caller::holding(&node, &built_in.text).bodies("q").await,
        ["invoice"]
    );
    assert_eq!(
        keystone.state().checks,
        checks,
        "a built-in token was sent to Keystone"
    );
    node.wait_for_log("user-7").await;

    let unscoped = holder(None, &[]);
    let roleless = holder(Some("billing"), &[]);
    for caller in [
        Caller::anonymous(&node),
        Caller::holding(&node, "unknown"),
        unscoped,
        roleless,
    ] {
        let refusal = caller
            .with("x-project-id", "billing")
            .call(LIST)
            .await
            .is(401);
        assert_eq!(
            refusal.reply.header("www-authenticate").unwrap(),
            format!("Keystone uri=\"{}\"", keystone.url())
        );
    }
}

#[tokio::test]
async fn an_approval_is_cached_but_not_past_the_tokens_expiry() {
    let keystone = Keystone::new().await;
    let node = keystone.node("3600").await;
    let member = keystone.member(&node);
    for answer in futures::future::join_all([LIST; 8].map(|request| member.call(request))).await {
        answer.is(200);
    }
    member.call(LIST).await.is(200);
    assert_eq!(keystone.state().checks, 1);
    assert_eq!(keystone.state().logins, 1);

    // The stand-in goes on approving it, so only the expiry can end it. A slow machine gets a
    // longer life.
    let mut life = Duration::from_millis(500);
    let brief = eventually("a token is used within its life", async || {
        life *= 2;
        let brief = Caller::holding(&node, &keystone.issue(Some("billing"), &["member"], life));
        (brief.call(LIST).await.status() == 200).then_some(brief)
    });
    wait_until_refused(&brief.await).await;
}

#[tokio::test]
async fn a_revocation_bites_once_the_cache_time_is_over() {
    let keystone = Keystone::new().await;
    let node = keystone.node("1").await;
    let member = keystone.member(&node);
    member.call(LIST).await.is(200);
    keystone.state().tokens.clear();
    tokio::time::sleep(Duration::from_millis(1100)).await;
    member.call(LIST).await.is(401);
}

#[tokio::test]
async fn the_service_token_is_renewed_when_old_or_refused() {
    let keystone = Keystone::new().await;
    keystone.state().service_token_life = Duration::from_secs(1);
    let node = keystone.node("3600").await;
    keystone.member(&node).call(LIST).await.is(200);
    keystone.state().service_token_life = HOUR;
    tokio::time::sleep(Duration::from_millis(1100)).await;
    // The stand-in would still take the old one, so the node has to go by its expiry.
    keystone.member(&node).call(LIST).await.is(200);
    assert_eq!(keystone.state().logins, 2);

    keystone.state().service_token = None;
    keystone.member(&node).call(LIST).await.is(200);
    keystone.member(&node).call(LIST).await.is(200);
    assert_eq!(keystone.state().logins, 3);
}

#[tokio::test]
async fn a_keystone_that_cannot_answer_gives_503() {
    let mut keystone = Keystone::new().await;
    let mut node = keystone.node("3600").await;
    let token = keystone.issue(Some("billing"), &["member"], HOUR);
    let known = keystone.member(&node);
    let newcomer = Caller::holding(&node, &token);
    known.call(LIST).await.is(200);

    let mut said = String::new();
    let mut assert_unavailable = async || {
        let refusal = newcomer.post("q", "refused").await.is(503);
        assert!(refusal.reply.header("retry-after").is_some());
        said += &refusal.text();
    };

    for fault in [
        (500, ""),
        (403, ""),
        (401, ""),
        (200, "<html>"),
        (200, "{}"),
    ] {
        keystone.state().fault = Some(fault);
        assert_unavailable().await;
    }
    keystone.state().fault = None;
    keystone.state().service_token = None;
    keystone.state().refuses_logins = true;
    assert_unavailable().await;
    keystone.state().refuses_logins = false;
    keystone.stop().await;
    assert_unavailable().await;
    assert!(known.bodies("q").await.is_empty());
    Caller::anonymous(&node).call(LIST).await.is(401);

    keystone.start().await;
    // The node pauses for a moment after a failed login.
    quorate_harness::eventually("it logs in again", async || {
        (newcomer.call(LIST).await.reply.status == 200).then_some(())
    })
    .await;
    newcomer.post("q", "at last").await.is(201);

    node.stop().await;
    said += &node.log();
    assert!(
        [&token, PASSWORD, SERVICE_TOKEN_PREFIX]
            .iter()
            .all(|secret| !said.contains(secret)),
        "{said}"
    );
}
