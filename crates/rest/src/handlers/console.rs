//! The web console's files, and what it needs to know of its user.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY};
use http::{HeaderValue, StatusCode};
use quorate_auth::Role;
use serde_json::json;

use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::reply::{self, Content, Response};

const FILES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/console.rs"));
/// Even if a body did get into the page as markup, it could run nothing and send nothing out.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

pub(super) fn file(call: &Call<'_>) -> ApiResult {
    // The page's links are relative, so its path needs the final slash.
    if call.request.uri.path() == "/console" {
        return Ok(reply::located(
            reply::empty(StatusCode::MOVED_PERMANENTLY),
            "console/".into(),
        ));
    }
    let wanted = if call.item.is_empty() {
        "index.html"
    } else {
        &call.item
    };
    let (name, bytes) = FILES
        .iter()
        .find(|(name, _)| *name == wanted)
        .ok_or_else(|| ApiError::not_found("the console has no such file"))?;
    let media_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "application/octet-stream",
    };
    let response = reply::typed(
        StatusCode::OK,
        HeaderValue::from_static(media_type),
        Content::Whole(Bytes::from_static(bytes)),
    );
    let headers = [
        (CONTENT_SECURITY_POLICY, POLICY),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-cache"),
    ];
    Ok(headers
        .into_iter()
        .fold(response, |response, (name, value)| {
            reply::with_header(response, name, value)
        }))
}

pub(super) fn who_am_i(call: &Call<'_>) -> Response {
    let (project, role) = call.principal.map_or((None, Role::Admin), |principal| {
        (Some(&principal.project), principal.role)
    });
    reply::json(
        StatusCode::OK,
        &json!({"authentication": call.app.security.authenticator.is_some(), "project": project, "role": role}),
    )
}
