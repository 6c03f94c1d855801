//! Keystone v3: checks callers' tokens, and makes and uses trusts.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderValue, StatusCode};
use lru::LruCache;
use parking_lot::Mutex;
use quorate_client::{Client, Reply, Request, Url};
use quorate_tls::Trust;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::{OnceCell, Semaphore};

use crate::{AuthError, Digest, Principal, Role, Settings, read_secret};

const CACHED_TOKENS_MAX: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();
const CALLS_MAX: usize = 32;
/// For a whole check: waiting for a turn, logging in, and asking.
const CHECK_TIME_MAX: Duration = Duration::from_secs(8);
/// After a failed login, so that each caller's request does not become another.
const LOGIN_PAUSE: Duration = Duration::from_secs(1);
const TOKEN_BYTES_MAX: usize = 8192;
const TOKENS: &str = "/auth/tokens?nocatalog";

#[derive(Deserialize)]
struct Answer {
    token: TokenInfo,
}

#[derive(Deserialize)]
struct TokenInfo {
    issued_at: Option<String>,
    expires_at: String,
    user: Identified,
    project: Option<Identified>,
    #[serde(default)]
    roles: Vec<Named>,
}

#[derive(Deserialize)]
struct Identified {
    id: String,
}

#[derive(Deserialize)]
struct Named {
    name: String,
}

#[derive(Clone)]
struct Session {
    token: HeaderValue,
    user_id: String,
    renew_at: Instant,
}

/// An approval and when it lapses. Requests with the same token share one check.
type Check = Arc<OnceCell<Result<(Principal, Instant), AuthError>>>;

pub struct Keystone {
    url: Url,
    client: Client,
    identity: Value,
    scope: Value,
    admin_role: String,
    admin_project: Option<String>,
    cache_time: Duration,
    approvals: Mutex<LruCache<Digest, (Principal, Instant)>>,
    /// Apart from the approvals, so that made-up tokens cannot push those out.
    checks: Mutex<LruCache<Digest, Check>>,
    /// The last login, and when it ended.
    session: tokio::sync::Mutex<Option<(Result<Session, AuthError>, Instant)>>,
    calls: Semaphore,
}

fn cannot_check(cause: impl std::fmt::Display) -> AuthError {
    AuthError::CannotCheck(format!("Keystone: {cause}"))
}

impl Keystone {
    pub(crate) fn new(settings: &Settings) -> Result<Option<Self>, String> {
        let Some(url) = &settings.keystone_url else {
            return Ok(None);
        };
        let url = url.ending_in("/v3");
        let password = read_secret(
            settings
                .keystone_password_file
                .as_ref()
                .ok_or("--keystone-url needs --keystone-password-file")?,
        )?;
        let trust =
            Trust::new(settings.keystone_ca.as_deref()).map_err(|error| error.to_string())?;
        let domain = json!({"name": settings.keystone_domain});
        Ok(Some(Self {
            client: Client::new(vec![url.clone()])
                .trusting(trust)
                .with_header("content-type", HeaderValue::from_static("application/json")),
            url,
            identity: json!({"methods": ["password"], "password": {"user": {"name": settings.keystone_user, "domain": domain, "password": password}}}),
            scope: json!({"project": {"name": settings.keystone_project, "domain": domain}}),
            admin_role: settings.keystone_admin_role.clone(),
            cache_time: Duration::from_secs(settings.keystone_cache_time.into()),
            approvals: Mutex::new(LruCache::new(CACHED_TOKENS_MAX)),
            checks: Mutex::new(LruCache::new(CACHED_TOKENS_MAX)),
            admin_project: settings.keystone_admin_project.clone(),
            session: tokio::sync::Mutex::default(),
            calls: Semaphore::new(CALLS_MAX),
        }))
    }

    pub fn url(&self) -> &Url {
        &self.url
    }

    pub(crate) async fn validate(
        &self,
        token: &str,
        hash: Digest,
        now_ms: u64,
    ) -> Result<Principal, AuthError> {
        if let Some((principal, _)) = self
            .approvals
            .lock()
            .get(&hash)
            .filter(|(_, until)| Instant::now() < *until)
        {
            return Ok(principal.clone());
        }
        let (started, check) = (
            Instant::now(),
            self.checks
                .lock()
                .get_or_insert(hash, Check::default)
                .clone(),
        );
        let result = check
            .get_or_init(|| self.bounded(self.ask(token, now_ms, started)))
            .await
            .clone();
        self.checks.lock().pop(&hash);
        let (principal, until) = result?;
        self.approvals.lock().put(hash, (principal.clone(), until));
        Ok(principal)
    }

    /// `now_ms` is the time at `started`.
    async fn ask(
        &self,
        token: &str,
        now_ms: u64,
        started: Instant,
    ) -> Result<(Principal, Instant), AuthError> {
        let subject = HeaderValue::from_str(token)
            .ok()
            .filter(|_| token.len() <= TOKEN_BYTES_MAX)
            .ok_or(AuthError::Invalid)?;
        let (mut client, mut refused) = (self.client.clone(), None);
        let reply = loop {
            let session = self.session(refused.as_ref()).await?;
            let reply = send(
                client
                    .get(TOKENS)
                    .header("x-auth-token", session.token.clone())
                    .header("x-subject-token", subject.clone()),
            )
            .await?;
            match reply.status {
                StatusCode::OK => break reply,
                StatusCode::NOT_FOUND => return Err(AuthError::Invalid),
                // It is our own token that was refused.
                StatusCode::UNAUTHORIZED if refused.is_none() => refused = Some(session.token),
                status => return Err(cannot_check(format_args!("it answered {status}"))),
            }
        };
        let info = token_info(&reply)?;
        let left_ms = unix_ms(&info.expires_at)?
            .checked_sub(now_ms)
            .ok_or(AuthError::Invalid)?;
        let project = info
            .project
            .filter(|project| !project.id.is_empty())
            .ok_or(AuthError::Invalid)?;
        let roles: Vec<_> = info.roles.into_iter().map(|role| role.name).collect();
        let role = match role_for(&roles, &self.admin_role).ok_or(AuthError::Invalid)? {
            Role::Admin
                if self
                    .admin_project
                    .as_ref()
                    .is_some_and(|admin_project| *admin_project != project.id) =>
            {
                Role::Full
            }
            role => role,
        };
        Ok((
            Principal::of_keystone(project.id, role, &info.user.id, roles),
            started + self.cache_time.min(Duration::from_millis(left_ms)),
        ))
    }

    /// Lets the service user act for a caller, and gives the trust's id.
    pub async fn create_trust(
        &self,
        caller: &Principal,
        caller_token: HeaderValue,
    ) -> Result<String, AuthError> {
        let (user_id, roles) = caller.keystone_user().ok_or(AuthError::Invalid)?;
        self.bounded(async {
            let roles: Vec<_> = roles.iter().map(|name| json!({"name": name})).collect();
            let trustee = self.session(None).await?.user_id;
            let trust = json!({"trustor_user_id": user_id, "trustee_user_id": trustee, "project_id": caller.project, "impersonation": true, "roles": roles});
            let mut client = self.client.clone();
            let reply = send(client.post("/OS-TRUST/trusts").header("x-auth-token", caller_token).json(&json!({"trust": trust}))).await?;
            let answer: Value = reply.parse().unwrap_or_default();
            let id = answer["trust"]["id"].as_str().map(str::to_owned);
            id.ok_or_else(|| cannot_check(format_args!("it answered {} when asked for a trust", reply.status)))
        })
        .await
    }

    pub async fn token_for_trust(&self, trust_id: &str) -> Result<HeaderValue, AuthError> {
        self.bounded(async {
            Ok(self
                .log_in(&json!({"OS-TRUST:trust": {"id": trust_id}}))
                .await?
                .token)
        })
        .await
    }

    /// The service user's token: a new one if the last is old, or is the one that was `refused`.
    async fn session(&self, refused: Option<&HeaderValue>) -> Result<Session, AuthError> {
        let mut session = self.session.lock().await;
        match &*session {
            Some((Ok(session), _))
                if Instant::now() < session.renew_at && Some(&session.token) != refused =>
            {
                Ok(session.clone())
            }
            Some((Err(error), at)) if at.elapsed() < LOGIN_PAUSE => Err(error.clone()),
            _ => session
                .insert((self.log_in(&self.scope).await, Instant::now()))
                .0
                .clone(),
        }
    }

    async fn log_in(&self, scope: &Value) -> Result<Session, AuthError> {
        let (started, mut client) = (Instant::now(), self.client.clone());
        let reply = send(
            client
                .post(TOKENS)
                .json(&json!({"auth": {"identity": self.identity, "scope": scope}})),
        )
        .await?;
        let token = reply
            .headers
            .get("x-subject-token")
            .filter(|_| reply.status.is_success())
            .cloned();
        let token = token.ok_or_else(|| {
            cannot_check(format_args!(
                "it answered {} to the service user's login",
                reply.status
            ))
        })?;
        let info = token_info(&reply)?;
        // By Keystone's own two times, so that this node's clock does not matter.
        let lifetime_ms = unix_ms(&info.expires_at)?.saturating_sub(unix_ms(
            info.issued_at.as_ref().unwrap_or(&info.expires_at),
        )?);
        Ok(Session {
            token,
            user_id: info.user.id,
            renew_at: started
                + Duration::from_millis(lifetime_ms / 4 * 3).max(Duration::from_secs(1)),
        })
    }

    async fn bounded<T>(
        &self,
        work: impl Future<Output = Result<T, AuthError>>,
    ) -> Result<T, AuthError> {
        let in_turn = async {
            let _turn = self.calls.acquire().await;
            work.await
        };
        tokio::time::timeout(CHECK_TIME_MAX, in_turn)
            .await
            .unwrap_or_else(|_| Err(cannot_check("no answer in time")))
    }
}

async fn send(request: Request<'_>) -> Result<Reply, AuthError> {
    request.send().await.map_err(cannot_check)
}

fn token_info(reply: &Reply) -> Result<TokenInfo, AuthError> {
    reply
        .parse()
        .map(|answer: Answer| answer.token)
        .map_err(|_| cannot_check("its answer does not describe a token"))
}

fn unix_ms(text: &str) -> Result<u64, AuthError> {
    crate::signing::parse_time(text)
        .map(|time| time.as_millisecond().max(0) as u64)
        .ok_or_else(|| cannot_check("its answer has a bad time"))
}

/// Any role in a project opens it, as in Zaqar, unless all of them are among the narrower ones.
fn role_for(names: &[String], admin_role: &str) -> Option<Role> {
    let has = |wanted: &str| names.iter().any(|name| name.eq_ignore_ascii_case(wanted));
    let is_narrow = |name: &String| {
        ["reader", "produce", "consume"]
            .iter()
            .any(|narrow| name.eq_ignore_ascii_case(narrow))
    };
    match () {
        () if has(admin_role) => Some(Role::Admin),
        () if !names.iter().all(is_narrow) => Some(Role::Full),
        () => [
            ("consume", Role::Consume),
            ("produce", Role::Produce),
            ("reader", Role::Read),
        ]
        .into_iter()
        .find(|(name, _)| has(name))
        .map(|(_, role)| role),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keystone_roles_map_onto_ours() {
        let role = |names: &[&str]| {
            role_for(
                &names
                    .iter()
                    .map(|name| name.to_string())
                    .collect::<Vec<_>>(),
                "queue-admin",
            )
        };
        assert_eq!(role(&["reader", "Queue-Admin"]), Some(Role::Admin));
        assert_eq!(role(&["admin", "reader"]), Some(Role::Full));
        assert_eq!(role(&["member", "reader"]), Some(Role::Full));
        assert_eq!(role(&["reader", "produce"]), Some(Role::Produce));
        assert_eq!(role(&["reader"]), Some(Role::Read));
        assert_eq!(role(&[]), None);
    }
}
