//! Who is let in: by token, by pre-signed URL, or by being on the same machine as an open node.

use std::net::IpAddr;

use http::header::{ACCEPT_LANGUAGE, AUTHORIZATION, HOST, ORIGIN, REFERER, USER_AGENT};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use quorate_auth::signing::{Grant, parse_time};
use quorate_auth::{Authenticator, Permission, Principal, Role};

use crate::cors;
use crate::error::{ApiError, ApiResult, excerpt};
use crate::input::headers::{self, PROJECT_ID};
use crate::routes::Operation;
use crate::service::App;

const AUTH_TOKEN: HeaderName = HeaderName::from_static("x-auth-token");
const SIGNATURE: &str = "url-signature";

impl Operation {
    /// Exhaustive, so that a new operation cannot be left open.
    pub fn permission(self) -> Permission {
        use Operation::*;
        match self {
            Versions | Liveness | Readiness | Console => Permission::Nothing,
            // pyrax checks that a queue exists before it does anything else.
            OpenApi | WhoAmI | Home | Ping | QueueExists => Permission::AnyRole,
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
            Health | Metrics | ClusterStatus | AddNode | RemoveNode | TransferLeader | Backup
            | StateHash | CreateToken | ListTokens | RevokeToken => Permission::Administer,
        }
    }

    /// Whether it answers from this node alone, so that nothing in the log checks the caller's
    /// token.
    fn is_local(self) -> bool {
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
}

/// The caller; `None` if the node is open or the route is. `operation` is `None` if there is no
/// such route, which a stranger is not told.
pub(crate) async fn admit(
    app: &App,
    request: &Parts,
    operation: Option<Operation>,
) -> ApiResult<Option<Principal>> {
    let permission = operation.map_or(Permission::AnyRole, Operation::permission);
    let Some(authenticator) = &app.security.authenticator else {
        // A link on another site may lead to the console, whose files hold nothing.
        if operation != Some(Operation::Console) {
            refuse_other_sites(app, request)?;
        }
        let is_signed =
            request.headers.contains_key(SIGNATURE) && permission != Permission::Nothing;
        return if is_signed {
            Box::pin(check_signature(app, request)).await.map(Some)
        } else {
            Ok(None)
        };
    };
    // A browser sends no token with its preflight.
    let is_preflight =
        request.method == Method::OPTIONS && has_listed_origin(app, &request.headers);
    if permission == Permission::Nothing || is_preflight {
        return Ok(None);
    }
    if request.headers.contains_key(SIGNATURE) {
        return Box::pin(check_signature(app, request)).await.map(Some);
    }
    let token = token(&request.headers).and_then(|token| str::from_utf8(token).ok());
    let token = token.ok_or_else(|| {
        ApiError::unauthorized("send a token as X-Auth-Token or as Authorization: Bearer")
    })?;
    let principal = authenticator.authenticate(&app.node, token).await?;
    if principal.token_id().is_some() && operation.is_none_or(Operation::is_local) {
        Box::pin(Authenticator::confirm(
            &app.node.for_caller(principal.token_id(), None),
        ))
        .await?;
    }
    Ok(Some(principal))
}

pub(crate) fn authorize(principal: &Principal, operation: Operation) -> ApiResult<()> {
    if principal.role.allows(operation.permission()) {
        return Ok(());
    }
    let roles: Vec<_> = Role::all()
        .filter(|role| role.allows(operation.permission()))
        .map(Role::name)
        .collect();
    Err(ApiError::forbidden(format!(
        "the token's role is {}, but this takes {}",
        principal.role.name(),
        roles.join(" or ")
    )))
}

pub(crate) fn token(headers: &HeaderMap) -> Option<&[u8]> {
    let bearer = || {
        let (scheme, token) = headers
            .get(AUTHORIZATION)?
            .as_bytes()
            .split_at_checked("Bearer ".len())?;
        scheme
            .eq_ignore_ascii_case(b"Bearer ")
            .then(|| token.trim_ascii())
    };
    headers
        .get(AUTH_TOKEN)
        .map(HeaderValue::as_bytes)
        .filter(|token| !token.is_empty())
        .or_else(bearer)
}

/// What a 401 says of how to get in.
pub(crate) fn challenge(app: &App) -> String {
    match app
        .security
        .authenticator
        .as_ref()
        .and_then(Authenticator::keystone)
    {
        Some(keystone) => format!("Keystone uri=\"{}\"", keystone.url()),
        None => "Bearer realm=\"quorate\"".into(),
    }
}

/// Every mismatch is 404, as in Zaqar.
async fn check_signature(app: &App, request: &Parts) -> ApiResult<Principal> {
    let text = |name: &str| {
        request
            .headers
            .get(name)
            .and_then(|value| str::from_utf8(value.as_bytes()).ok())
    };
    let list = |name| {
        Some(
            text(name)?
                .split(',')
                .map(|item| item.trim().to_owned())
                .collect(),
        )
    };
    let claimed = || {
        Grant::new(
            list("url-paths")?,
            list("url-methods")?,
            text(PROJECT_ID.as_str())?.into(),
            parse_time(text("url-expires")?)?,
        )
    };
    if let Some(grant) = claimed()
        && grant.covers(
            request.method.as_str(),
            request.uri.path(),
            app.node.wall_time_ms(),
        )
        && app
            .security
            .signer
            .verify(&app.node, &grant, text(SIGNATURE).unwrap_or_default())
            .await?
    {
        return Ok(Principal::of_signed_url(grant.project().to_owned()));
    }
    Err(ApiError::not_found(
        "the pre-signed URL has expired, or does not cover this request",
    ))
}

fn has_listed_origin(app: &App, headers: &HeaderMap) -> bool {
    headers
        .get(ORIGIN)
        .is_some_and(|origin| cors::is_listed(&app.settings.http.cors_origins, origin))
}

/// An open node trusts whoever can reach it, and that includes every web page that its user has
/// open.
fn refuse_other_sites(app: &App, request: &Parts) -> ApiResult<()> {
    let headers = &request.headers;
    if !is_from_browser(headers) {
        return Ok(());
    }
    let host = request
        .uri
        .authority()
        .map(|host| host.as_str().into())
        .or(headers::text(headers, HOST))
        .unwrap_or_default();
    // A page whose name has been pointed at 127.0.0.1 is of the same origin, and only its Host
    // gives it away.
    if app.security.is_on_loopback && !is_loopback(&host) {
        return Err(ApiError::forbidden(format!(
            "a browser may reach this open node as localhost, but not as {:?}",
            excerpt(&host)
        )));
    }
    let is_foreign = match headers::text(headers, ORIGIN) {
        Some(origin) => {
            origin
                .split_once("://")
                .is_none_or(|(_, origin)| !origin.eq_ignore_ascii_case(&host))
                && !has_listed_origin(app, headers)
        }
        None => headers
            .get("sec-fetch-site")
            .is_some_and(|site| site != "same-origin" && site != "none"),
    };
    if is_foreign {
        return Err(ApiError::forbidden(
            "this node has no authentication, so it refuses the pages of other sites; see --cors-origins",
        ));
    }
    Ok(())
}

/// A page can hide its browser's name, but cannot drop Accept-Language. Node.js sends that header
/// too, but together with Sec-Fetch-Mode, which a browser sends only beside Sec-Fetch-Site.
fn is_from_browser(headers: &HeaderMap) -> bool {
    headers.contains_key(ORIGIN)
        || headers.contains_key(REFERER)
        || headers.contains_key("sec-fetch-site")
        || headers::text(headers, USER_AGENT)
            .is_some_and(|agent| agent.starts_with("Mozilla/") && !agent.contains("PowerShell"))
        || (headers.contains_key(ACCEPT_LANGUAGE) && !headers.contains_key("sec-fetch-mode"))
}

fn is_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost")
            || name
                .parse::<IpAddr>()
                .is_ok_and(|address| address.is_loopback())
    })
}
