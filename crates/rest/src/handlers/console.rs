//! The web console's files, and what it needs to know of its user.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY};
use http::{HeaderValue, StatusCode};
use quorate_auth::Role;
use serde::Serialize;

use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::render::reply::{self, Content, Response};

const FILES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/console.rs"));
/// Even if a body did get into the page as markup, it could run nothing and send nothing out.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

#[derive(Serialize)]
struct WhoAmI<'a> {
    authentication: bool,
    project: Option<&'a str>,
    role: Role,
    /// All of them, if a Keystone user has several.
    #[serde(skip_serializing_if = "Option::is_none")]
    roles: Option<Vec<Role>>,
}

pub(super) fn file(call: &Call<'_>) -> ApiResult {
    // The page's links are relative, so its path needs the final slash.
    if call.request.uri.path() == "/console" {
        let redirect = reply::empty(StatusCode::MOVED_PERMANENTLY);
        return Ok(reply::located(redirect, "console/".into()));
    }

    let wanted = if call.item.is_empty() {
        "index.html"
    } else {
        &call.item
    };
    let Some((name, bytes)) = FILES.iter().find(|(name, _)| *name == wanted) else {
        return Err(ApiError::not_found("the console has no such file"));
    };

    let content = Content::Whole(Bytes::from_static(bytes));
    let response = reply::typed(StatusCode::OK, media_type(name), content);
    let response = reply::with_header(response, CONTENT_SECURITY_POLICY, POLICY);
    let response = reply::with_header(response, REFERRER_POLICY, "no-referrer");
    Ok(reply::with_header(response, CACHE_CONTROL, "no-cache"))
}

fn media_type(file_name: &str) -> HeaderValue {
    HeaderValue::from_static(match file_name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "application/octet-stream",
    })
}

/// On an open node, anyone is an admin.
pub(super) fn who_am_i(call: &Call<'_>) -> Response {
    let who = WhoAmI {
        authentication: !call.app.port.service().is_open(),
        project: call.principal.map(|principal| principal.project.as_str()),
        role: call
            .principal
            .map_or(Role::Admin, |principal| principal.role),
        roles: call
            .principal
            .map(|principal| Vec::from_iter(principal.roles()))
            .filter(|roles| roles.len() > 1),
    };
    reply::json(StatusCode::OK, &who)
}
