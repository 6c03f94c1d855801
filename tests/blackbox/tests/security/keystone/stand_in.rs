//! A Keystone that answers as release 30 does, with its default policies.

use std::collections::{BTreeMap, HashMap};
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

pub const PASSWORD: &str = "service-password-u8Hq2Lm";
pub const SERVICE_TOKEN_PREFIX: &str = "service-token-";
pub const HOUR: Duration = Duration::from_secs(3600);
const SERVICE_USER: &str = "service-user";
const TRUSTS: &str = "/v3/OS-TRUST/trusts";

#[derive(Default)]
pub struct State {
    /// What each caller's token is said to be.
    pub tokens: HashMap<String, Value>,
    pub service_token: Option<String>,
    pub service_token_life: Duration,
    pub refuses_logins: bool,
    /// Given for every check, in place of the truth.
    pub fault: Option<(u16, &'static str)>,
    pub logins: usize,
    pub checks: usize,
    pub admin_project: Option<&'static str>,
    /// As they were asked for, by id.
    pub trusts: BTreeMap<String, Value>,
    pub trusts_made: usize,
    /// A trust whose trustor has lost a role, so that it gives no token.
    pub unusable_trust: Option<String>,
    /// While a test holds this, a trust is made but its reply waits.
    pub trust_replies: Arc<tokio::sync::Mutex<()>>,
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

type Reply = Response<Full<Bytes>>;

fn reply(status: u16, body: impl ToString) -> Reply {
    let body = Full::from(body.to_string());
    Response::builder().status(status).body(body).unwrap()
}

fn with_token(token: &str, description: &Value) -> Reply {
    let mut reply = reply(201, description);
    let headers = reply.headers_mut();
    headers.insert("x-subject-token", token.parse().unwrap());
    reply
}

fn header<'a>(request: &'a Parts, name: &str) -> Option<&'a str> {
    Some(request.headers.get(name)?.to_str().unwrap())
}

impl State {
    fn answer(&mut self, request: &Parts, body: &[u8]) -> Reply {
        let body = serde_json::from_slice(body).unwrap_or(Value::Null);
        match (&request.method, request.uri.path()) {
            (&Method::POST, "/v3/auth/tokens") => self.log_in(&body["auth"]),
            (&Method::GET, "/v3/auth/tokens") => self.check(request),
            (&Method::POST, TRUSTS) => self.make_trust(request, &body["trust"]),
            (&Method::DELETE, path) if path.starts_with(TRUSTS) => {
                self.delete_trust(request, &path[TRUSTS.len() + 1..])
            }
            _ => reply(404, ""),
        }
    }

    /// Keystone marks a token only if it has an admin project, and never the token of a trust.
    fn marked(&self, mut description: Value) -> Value {
        let token = &mut description["token"];
        if let Some(admin_project) = self.admin_project
            && token.get("project").is_some()
            && token.get("OS-TRUST:trust").is_none()
        {
            token["is_admin_project"] = (token["project"]["id"] == admin_project).into();
        }
        description
    }

    fn log_in(&mut self, auth: &Value) -> Reply {
        if self.refuses_logins || auth["identity"]["password"]["user"]["password"] != PASSWORD {
            return reply(401, "");
        }
        if let Some(trust_id) = auth["scope"]["OS-TRUST:trust"]["id"].as_str() {
            return self.use_trust(trust_id);
        }

        self.logins += 1;
        let token = format!("{SERVICE_TOKEN_PREFIX}{}", self.logins);
        self.service_token = Some(token.clone());
        let mut description = describe(Some("service"), &["service"], self.service_token_life);
        description["token"]["user"]["id"] = SERVICE_USER.into();
        with_token(&token, &self.marked(description))
    }

    fn check(&mut self, request: &Parts) -> Reply {
        if !self.is_from_service_user(request) {
            return reply(401, "");
        }
        self.checks += 1;
        if let Some((status, body)) = self.fault {
            return reply(status, body);
        }
        let Some(found) = self.tokens.get(header(request, "x-subject-token").unwrap()) else {
            return reply(404, "");
        };

        let has_rules = found["token"]["application_credential"]["access_rules"].is_array();
        if has_rules && header(request, "openstack-identity-access-rules") != Some("1") {
            return reply(404, "");
        }
        reply(200, self.marked(found.clone()))
    }

    fn is_from_service_user(&self, request: &Parts) -> bool {
        let token = header(request, "x-auth-token");
        token.is_some() && token == self.service_token.as_deref()
    }

    /// Who asks to make or delete a trust, or else the status that refuses it.
    fn trust_manager(&self, request: &Parts) -> Result<Value, u16> {
        if self.is_from_service_user(request) {
            return Ok(SERVICE_USER.into());
        }
        let found = header(request, "x-auth-token").and_then(|token| self.tokens.get(token));
        match found.map(|found| &found["token"]) {
            None => Err(401),
            Some(token) if token.get("application_credential").is_some() => Err(403),
            Some(token) => Ok(token["user"]["id"].clone()),
        }
    }

    fn make_trust(&mut self, request: &Parts, trust: &Value) -> Reply {
        match self.trust_manager(request) {
            Err(status) => reply(status, ""),
            Ok(user) if user != trust["trustor_user_id"] => reply(403, ""),
            Ok(_) => {
                self.trusts_made += 1;
                let id = format!("trust-{}", self.trusts_made);
                self.trusts.insert(id.clone(), trust.clone());
                reply(201, json!({"trust": {"id": id}}))
            }
        }
    }

    fn use_trust(&mut self, id: &str) -> Reply {
        let Some(trust) = self.trusts.get(id) else {
            return reply(404, "");
        };
        if trust["trustee_user_id"] != SERVICE_USER || self.unusable_trust.as_deref() == Some(id) {
            return reply(403, "");
        }

        let impersonates = trust["impersonation"] == true;
        let user = if impersonates {
            "trustor_user_id"
        } else {
            "trustee_user_id"
        };
        let mut description = describe(trust["project_id"].as_str(), &[], HOUR);
        description["token"]["user"]["id"] = trust[user].clone();
        description["token"]["roles"] = trust["roles"].clone();
        description["token"]["OS-TRUST:trust"] = json!({"id": id});

        let token = marker();
        self.tokens.insert(token.clone(), description.clone());
        with_token(&token, &description)
    }

    /// The trustee may not.
    fn delete_trust(&mut self, request: &Parts, id: &str) -> Reply {
        match (self.trust_manager(request), self.trusts.get(id)) {
            (Err(status), _) => reply(status, ""),
            (_, None) => reply(404, ""),
            (Ok(user), Some(trust)) if user != trust["trustor_user_id"] => reply(403, ""),
            _ => {
                self.trusts.remove(id);
                reply(204, "")
            }
        }
    }
}

pub struct Keystone {
    port: Port,
    state: Arc<Mutex<State>>,
    server: Option<JoinHandle<()>>,
    files: TempDir,
}

impl Keystone {
    pub async fn new() -> Self {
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

    pub async fn start(&mut self) {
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
                        let reply = state.lock().unwrap().answer(&request, &body);
                        if request.uri.path() == TRUSTS {
                            let replies = state.lock().unwrap().trust_replies.clone();
                            drop(replies.lock().await);
                        }
                        Ok::<_, Infallible>(reply)
                    }
                });
                connections
                    .spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
            }
        }));
    }

    pub async fn stop(&mut self) {
        let server = self.server.take().unwrap();
        server.abort();
        server.await.unwrap_err();
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn url(&self) -> String {
        format!("http://{}/v3", self.port.address())
    }

    pub fn issue(&self, project: Option<&str>, roles: &[&str], life: Duration) -> String {
        let token = marker();
        self.state()
            .tokens
            .insert(token.clone(), describe(project, roles, life));
        token
    }

    /// The same, with one more field in its description.
    pub fn issue_with(&self, project: &str, roles: &[&str], field: &str, value: Value) -> String {
        let token = self.issue(Some(project), roles, HOUR);
        self.state().tokens.get_mut(&token).unwrap()["token"][field] = value;
        token
    }

    /// With a token that no node has seen.
    pub fn member(&self, node: &Node) -> Caller {
        Caller::holding(
            node,
            &self.issue(Some("billing"), &["member", "reader"], HOUR),
        )
    }

    pub async fn node(&self, cache_seconds: &str) -> Node {
        self.node_with(&["--keystone-cache-time", cache_seconds])
            .await
    }

    pub async fn node_with(&self, more_flags: &[&str]) -> Node {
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
        open_node(&[&flags[..], more_flags].concat()).await
    }
}
