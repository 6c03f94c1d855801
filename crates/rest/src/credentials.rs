//! The headers that say who the caller is: a token, or the parts of a pre-signed URL.

use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};
use quorate_auth::signing::{Grant, parse_time};
use quorate_auth::{Permission, Principal};
use quorate_service::{Error, Operation, Result, Service};

use crate::input::headers::PROJECT_ID;

const AUTH_TOKEN: HeaderName = HeaderName::from_static("x-auth-token");
const SIGNATURE: &str = "url-signature";

/// The caller, or `None` if the node is open or the route is. `operation` is `None` if there is no
/// such route.
pub(crate) async fn authenticate(
    service: &Service,
    request: &Parts,
    operation: Option<Operation>,
    is_preflight: bool,
) -> Result<Option<Principal>> {
    let is_public =
        operation.is_some_and(|operation| operation.permission() == Permission::Nothing);
    if is_public || (is_preflight && !service.is_open()) {
        return Ok(None);
    }

    // Even an open node checks a signature, so that its holder meets the same limits as elsewhere.
    if request.headers.contains_key(SIGNATURE) {
        return Box::pin(check_signature(service, request)).await.map(Some);
    }
    let token = token(&request.headers).and_then(|token| str::from_utf8(token).ok());
    let principal = service.authenticate(token, operation).await?;
    if let Some(principal) = &principal
        && !principal.may_request(request.method.as_str(), request.uri.path())
    {
        return Err(Error::OutsideAccessRules);
    }
    Ok(principal)
}

/// From `X-Auth-Token`, or else from `Authorization: Bearer`.
pub(crate) fn token(headers: &HeaderMap) -> Option<&[u8]> {
    let bearer = || {
        let authorization = headers.get(AUTHORIZATION)?.as_bytes();
        let (scheme, token) = authorization.split_at_checked("Bearer ".len())?;
        scheme
            .eq_ignore_ascii_case(b"Bearer ")
            .then(|| token.trim_ascii())
    };
    let token = headers.get(AUTH_TOKEN).map(HeaderValue::as_bytes);
    token.filter(|token| !token.is_empty()).or_else(bearer)
}

/// Whether an authenticated request is signed for this very path, and not for one above it.
pub(crate) fn is_signed_for(headers: &HeaderMap, path: &str) -> bool {
    headers.contains_key(SIGNATURE)
        && claimed_grant(headers).is_some_and(|grant| grant.paths() == [path])
}

/// What a 401 says of how to get in.
pub(crate) fn challenge(service: &Service) -> String {
    match service.keystone_url() {
        Some(url) => format!("Keystone uri=\"{url}\""),
        None => "Bearer realm=\"quorate\"".into(),
    }
}

async fn check_signature(service: &Service, request: &Parts) -> Result<Principal> {
    let grant = claimed_grant(&request.headers).ok_or(Error::SignatureMismatch)?;
    let signature = text(&request.headers, SIGNATURE).unwrap_or_default();
    service
        .authenticate_signed(
            &grant,
            signature,
            request.method.as_str(),
            request.uri.path(),
        )
        .await
}

/// What the request says that its signature allows.
fn claimed_grant(headers: &HeaderMap) -> Option<Grant> {
    let list = |name| {
        let items = text(headers, name)?.split(',');
        Some(items.map(|item| item.trim().to_owned()).collect())
    };
    let project = text(headers, PROJECT_ID.as_str())?.into();
    let expires = parse_time(text(headers, "url-expires")?)?;
    Grant::new(list("url-paths")?, list("url-methods")?, project, expires)
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok()
}
