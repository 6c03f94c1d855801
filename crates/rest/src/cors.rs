//! Lets the web pages of listed origins call the API.

use http::header::*;
use http::request::Parts;
use http::{HeaderMap, Method};

pub(crate) fn parse_origin(text: &str) -> Result<String, String> {
    let origin = text.trim().trim_end_matches('/').to_ascii_lowercase();
    let host = origin
        .strip_prefix("https://")
        .or_else(|| origin.strip_prefix("http://"));
    match host.map(str::parse::<http::uri::Authority>) {
        Some(Ok(_)) => Ok(origin),
        _ => Err("an origin is a scheme and a host, such as https://app.example.com".into()),
    }
}

pub(crate) fn is_listed(origins: &[String], origin: &HeaderValue) -> bool {
    origins.iter().any(|listed| origin == listed)
}

pub(crate) fn add_headers(origins: &[String], request: &Parts, response: &mut HeaderMap) {
    if origins.is_empty() {
        return;
    }
    response.append(VARY, HeaderValue::from_static("Origin"));
    let Some(origin) = request
        .headers
        .get(ORIGIN)
        .filter(|origin| is_listed(origins, origin))
    else {
        return;
    };
    response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
    response.insert(
        ACCESS_CONTROL_EXPOSE_HEADERS,
        HeaderValue::from_static("Location, Retry-After, X-OpenStack-Request-Id"),
    );
    if request.method == Method::OPTIONS {
        let methods = response
            .get(ALLOW)
            .cloned()
            .map(|methods| (ACCESS_CONTROL_ALLOW_METHODS, methods));
        let headers = request
            .headers
            .get(ACCESS_CONTROL_REQUEST_HEADERS)
            .cloned()
            .map(|names| (ACCESS_CONTROL_ALLOW_HEADERS, names));
        response.extend(methods.into_iter().chain(headers));
        response.insert(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
    }
}
