//! The calls to Keystone, and what is remembered of them.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderValue, StatusCode};
use lru::LruCache;
use parking_lot::Mutex;
use quorate_client::{Client, Reply, Request, Url};
use quorate_tls::RootCertificates;
use tokio::sync::{OnceCell, Semaphore};

use super::access_rules::AccessRules;
use super::roles::RoleMap;
use super::wire::{Auth, Identity, LoginRequest, Named, Scope, TokenInfo, TokenReply, User};
use crate::principal::{AuthError, KeystoneUser, Principal};
use crate::secret::{Digest, read_secret};
use crate::settings::Settings;
use crate::signing::parse_time;

const CACHED_TOKENS_MAX: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();
const CALLS_MAX: usize = 32;
/// For a whole check: waiting for other calls, logging in, and asking.
const CHECK_TIME_MAX: Duration = Duration::from_secs(8);
/// After a failed login, so that each caller's request does not become another.
const LOGIN_PAUSE: Duration = Duration::from_secs(1);
const TOKEN_BYTES_MAX: usize = 8192;
const TOKENS_PATH: &str = "/auth/tokens?nocatalog";
/// Says that we enforce access rules. Without it, Keystone calls a token that has some unknown.
const ACCESS_RULES_HEADER: &str = "openstack-identity-access-rules";

/// A Keystone server, and this node's service user there.
pub struct Keystone {
    /// Each call uses a clone, and so a connection of its own.
    pub(super) client: Client,
    identity: Mutex<Identity>,
    pub(super) scope: Scope,
    roles: RoleMap,
    service_type: String,
    cache_time: Duration,
    approvals: Mutex<LruCache<Digest, Approval>>,
    /// Those under way. Apart from the approvals, so that made-up tokens cannot push those out.
    checks: Mutex<LruCache<Digest, Check>>,
    /// Locked during a login, so that there is only one at a time.
    last_login: tokio::sync::Mutex<Option<Login>>,
    calls: Semaphore,
}

#[derive(Clone)]
struct Approval {
    principal: Principal,
    until: Instant,
}

/// Requests with the same token share one check.
type Check = Arc<OnceCell<Result<Approval, AuthError>>>;

struct Login {
    result: Result<Session, AuthError>,
    ended_at: Instant,
}

#[derive(Clone)]
pub(super) struct Session {
    pub token: HeaderValue,
    pub user_id: String,
    /// Whether Keystone is set up with an admin project.
    has_admin_project: bool,
    renew_at: Instant,
}

impl Keystone {
    /// `None` without `--keystone-url`.
    pub(crate) fn new(settings: &Settings) -> Result<Option<Self>, String> {
        let Some(url) = &settings.keystone_url else {
            return Ok(None);
        };
        let Some(password_file) = &settings.keystone_password_file else {
            return Err("--keystone-url needs --keystone-password-file".into());
        };

        let domain = Named {
            name: settings.keystone_domain.clone(),
        };
        let identity = Identity::with_password(User {
            domain: domain.clone(),
            name: settings.keystone_user.clone(),
            password: read_secret(password_file)?,
        });
        let scope = Scope::Project {
            domain,
            name: settings.keystone_project.clone(),
        };

        let roots = RootCertificates::new(settings.keystone_ca.as_deref());
        let client = Client::new(vec![url.ending_in("/v3")])
            .with_root_certificates(roots.map_err(|error| error.to_string())?)
            .with_header("content-type", HeaderValue::from_static("application/json"));

        Ok(Some(Self {
            client,
            identity: Mutex::new(identity),
            scope,
            roles: RoleMap::new(settings),
            service_type: settings.keystone_service_type.clone(),
            cache_time: Duration::from_secs(settings.keystone_cache_time.into()),
            approvals: Mutex::new(LruCache::new(CACHED_TOKENS_MAX)),
            checks: Mutex::new(LruCache::new(CACHED_TOKENS_MAX)),
            last_login: tokio::sync::Mutex::default(),
            calls: Semaphore::new(CALLS_MAX),
        }))
    }

    /// The service user's password from the next login on.
    pub fn set_password(&self, password: String) {
        self.identity.lock().set_password(password);
    }

    /// It ends in `/v3`.
    pub fn url(&self) -> &Url {
        self.client.url()
    }

    /// `hash` is the token's, and `now_ms` is the cluster's wall time.
    pub(crate) async fn validate(
        &self,
        token: &str,
        hash: Digest,
        now_ms: u64,
    ) -> Result<Principal, AuthError> {
        if let Some(approval) = self.approvals.lock().get(&hash)
            && Instant::now() < approval.until
        {
            return Ok(approval.principal.clone());
        }

        let started = Instant::now();
        let check = self
            .checks
            .lock()
            .get_or_insert(hash, Check::default)
            .clone();
        let run_check = || self.bounded(self.check(token, now_ms, started));
        let result = check.get_or_init(run_check).await.clone();
        self.checks.lock().pop(&hash);

        let approval = result?;
        self.approvals.lock().put(hash, approval.clone());
        Ok(approval.principal)
    }

    /// `now_ms` is the time at `started`.
    async fn check(
        &self,
        token: &str,
        now_ms: u64,
        started: Instant,
    ) -> Result<Approval, AuthError> {
        let (info, session) = self.ask_about(token).await?;
        let expires_ms = unix_ms(&info.expires_at)?;
        let left_ms = expires_ms.checked_sub(now_ms).ok_or(AuthError::Invalid)?;
        let project = info
            .project
            .filter(|project| !project.id.is_empty())
            .ok_or(AuthError::Invalid)?;

        // As in keystonemiddleware, any project is the admin project if Keystone has none. But the
        // token of a trust never says, and a tenant's admin can make a trust to itself.
        let is_admin_project = info.is_admin_project.unwrap_or(!session.has_admin_project);
        let names: Vec<_> = info.roles.into_iter().map(|role| role.name).collect();
        let roles = self.roles.roles_for(&names, &project.id, is_admin_project);
        let (&role, other_roles) = roles.split_first().ok_or(AuthError::Invalid)?;

        let credential = info.application_credential;
        let access_rules = credential.and_then(|credential| credential.access_rules);
        let user = KeystoneUser {
            id: info.user.id,
            role_names: names,
            other_roles: other_roles.to_vec(),
            access_rules: access_rules.map(|rules| AccessRules::new(rules, &self.service_type)),
        };
        Ok(Approval {
            principal: Principal::of_keystone(project.id, role, user),
            until: started + self.cache_time.min(Duration::from_millis(left_ms)),
        })
    }

    /// What Keystone says of the token, and the session in which it was asked.
    async fn ask_about(&self, token: &str) -> Result<(TokenInfo, Session), AuthError> {
        if token.len() > TOKEN_BYTES_MAX {
            return Err(AuthError::Invalid);
        }
        let subject = HeaderValue::from_str(token).map_err(|_| AuthError::Invalid)?;

        let mut client = self.client.clone();
        let mut refused = None;
        loop {
            let session = self.session(refused.as_ref()).await?;
            let request = client
                .get(TOKENS_PATH)
                .header("x-auth-token", session.token.clone())
                .header("x-subject-token", subject.clone())
                .header(ACCESS_RULES_HEADER, HeaderValue::from_static("1"));
            let reply = send(request).await?;

            match reply.status {
                StatusCode::OK => return Ok((token_info(&reply)?, session)),
                StatusCode::NOT_FOUND => return Err(AuthError::Invalid),
                // It is our own token that was refused.
                StatusCode::UNAUTHORIZED if refused.is_none() => refused = Some(session.token),
                status => return Err(cannot_check(format_args!("it answered {status}"))),
            }
        }
    }

    /// The service user's token: a new one if the last is old, or is the one that was `refused`.
    pub(super) async fn session(
        &self,
        refused: Option<&HeaderValue>,
    ) -> Result<Session, AuthError> {
        let mut last_login = self.last_login.lock().await;
        if let Some(login) = &*last_login {
            let still_holds = match &login.result {
                Ok(session) => Instant::now() < session.renew_at && Some(&session.token) != refused,
                Err(_) => login.ended_at.elapsed() < LOGIN_PAUSE,
            };
            if still_holds {
                return login.result.clone();
            }
        }

        let result = self.log_in(&self.scope).await;
        *last_login = Some(Login {
            result: result.clone(),
            ended_at: Instant::now(),
        });
        result
    }

    /// Keystone's reply, whatever its status.
    pub(super) async fn ask_for_token(&self, scope: &Scope) -> Result<Reply, AuthError> {
        let identity = self.identity.lock().clone();
        let auth = Auth {
            identity: &identity,
            scope,
        };
        let mut client = self.client.clone();
        send(client.post(TOKENS_PATH).json_body(&LoginRequest { auth })).await
    }

    pub(super) async fn log_in(&self, scope: &Scope) -> Result<Session, AuthError> {
        let started = Instant::now();
        let reply = self.ask_for_token(scope).await?;

        let token = match reply.headers.get("x-subject-token") {
            Some(token) if reply.status.is_success() => token.clone(),
            _ => {
                let cause = format!("it answered {} to the service user's login", reply.status);
                return Err(cannot_check(cause));
            }
        };
        let info = token_info(&reply)?;

        // By Keystone's own two times, so that this node's clock does not matter.
        let issued_at = info.issued_at.as_ref().unwrap_or(&info.expires_at);
        let lifetime_ms = unix_ms(&info.expires_at)?.saturating_sub(unix_ms(issued_at)?);
        let renew_after = Duration::from_millis(lifetime_ms / 4 * 3).max(Duration::from_secs(1));
        Ok(Session {
            token,
            user_id: info.user.id,
            has_admin_project: info.is_admin_project.is_some(),
            renew_at: started + renew_after,
        })
    }

    /// Runs `work` as one of at most [`CALLS_MAX`], and within [`CHECK_TIME_MAX`].
    pub(super) async fn bounded<T, E: From<AuthError>>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let with_permit = async {
            let _permit = self.calls.acquire().await;
            work.await
        };
        tokio::time::timeout(CHECK_TIME_MAX, with_permit)
            .await
            .unwrap_or_else(|_| Err(cannot_check("no answer in time").into()))
    }
}

pub(super) async fn send(request: Request<'_>) -> Result<Reply, AuthError> {
    request.send().await.map_err(cannot_check)
}

fn token_info(reply: &Reply) -> Result<TokenInfo, AuthError> {
    match reply.parse() {
        Ok(TokenReply { token }) => Ok(token),
        Err(_) => Err(cannot_check("its answer does not describe a token")),
    }
}

fn unix_ms(text: &str) -> Result<u64, AuthError> {
    let time = parse_time(text).ok_or_else(|| cannot_check("its answer has a bad time"))?;
    Ok(time.as_millisecond().max(0) as u64)
}

pub(super) fn cannot_check(cause: impl std::fmt::Display) -> AuthError {
    AuthError::CannotCheck(format!("Keystone: {cause}"))
}
