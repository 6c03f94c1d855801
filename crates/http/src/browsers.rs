//! Which web pages may call the API: those of the listed origins, and the node's own.
//!
//! An open node serves whoever can reach it, and that includes every page that its user has open.
//! So it refuses what comes from a browser on behalf of another site.

use std::net::IpAddr;

use http::header::*;
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, Method};
use quorate_service::excerpt;

use crate::error::{Error, Result};
use crate::request::headers;

const EXPOSED_HEADERS: HeaderValue = HeaderValue::from_static(
    "Location, Retry-After, X-OpenStack-Request-Id, x-amzn-RequestId, x-amzn-query-error",
);

/// The request's `Origin`, if it is one of `origins`.
pub(crate) fn listed_origin<'a>(
    origins: &[String],
    headers: &'a HeaderMap,
) -> Option<&'a HeaderValue> {
    let origin = headers.get(ORIGIN)?;
    origins
        .iter()
        .any(|listed| origin == listed)
        .then_some(origin)
}

pub(crate) fn add_cors_headers(origins: &[String], request: &Parts, response: &mut HeaderMap) {
    if origins.is_empty() {
        return;
    }
    response.append(VARY, HeaderValue::from_static("Origin"));

    let Some(origin) = listed_origin(origins, &request.headers) else {
        return;
    };
    response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
    response.insert(ACCESS_CONTROL_EXPOSE_HEADERS, EXPOSED_HEADERS);

    if request.method == Method::OPTIONS {
        if let Some(methods) = response.get(ALLOW).cloned() {
            response.insert(ACCESS_CONTROL_ALLOW_METHODS, methods);
        }
        if let Some(names) = request.headers.get(ACCESS_CONTROL_REQUEST_HEADERS) {
            response.insert(ACCESS_CONTROL_ALLOW_HEADERS, names.clone());
        }
        response.insert(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
    }
}

/// For an open node.
pub(crate) fn refuse_other_sites(
    origins: &[String],
    is_on_loopback: bool,
    request: &Parts,
) -> Result<()> {
    let headers = &request.headers;
    if !is_from_browser(headers) {
        return Ok(());
    }

    let in_target = request.uri.authority().map(|host| host.as_str().into());
    let host = in_target
        .or(headers::text(headers, HOST))
        .unwrap_or_default();
    // A page whose name has been pointed at 127.0.0.1 is of the same origin, and only its Host
    // gives it away.
    if is_on_loopback && !is_loopback(&host) {
        let host = excerpt(&host);
        return Err(Error::OtherSite(format!(
            "a browser may reach this open node as localhost, but not as {host:?}"
        )));
    }

    if is_from_other_site(headers, &host) && listed_origin(origins, headers).is_none() {
        let problem = "this node has no authentication, so it refuses the pages of other sites; \
                       see --cors-origins";
        return Err(Error::OtherSite(problem.into()));
    }
    Ok(())
}

/// A page can hide its browser's name, but cannot drop Accept-Language. Node.js sends that header
/// too, but together with Sec-Fetch-Mode, which a browser sends only beside Sec-Fetch-Site.
fn is_from_browser(headers: &HeaderMap) -> bool {
    let names_a_browser =
        |agent: &str| agent.starts_with("Mozilla/") && !agent.contains("PowerShell");
    headers.contains_key(ORIGIN)
        || headers.contains_key(REFERER)
        || headers.contains_key("sec-fetch-site")
        || headers::text(headers, USER_AGENT).is_some_and(|agent| names_a_browser(&agent))
        || (headers.contains_key(ACCEPT_LANGUAGE) && !headers.contains_key("sec-fetch-mode"))
}

fn is_from_other_site(headers: &HeaderMap, host: &str) -> bool {
    if let Some(origin) = headers::text(headers, ORIGIN) {
        let origin_host = origin.split_once("://").map(|(_, host)| host);
        return origin_host.is_none_or(|origin_host| !origin_host.eq_ignore_ascii_case(host));
    }
    let site = headers.get("sec-fetch-site");
    site.is_some_and(|site| site != "same-origin" && site != "none")
}

fn is_loopback(host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else {
        return false;
    };
    let name = authority.host().trim_matches(['[', ']']);
    name.eq_ignore_ascii_case("localhost") || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}
