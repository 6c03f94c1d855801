//! Which requests are SQS's, and in which dialect.

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, Method, Uri};
use quorate_http::headers::content_type;

use crate::address::is_account;
use crate::input::query;

pub(crate) const TARGET: HeaderName = HeaderName::from_static("x-amz-target");
const ALGORITHM: &str = "AWS4-HMAC-SHA256";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dialect {
    Json,
    Query,
}

impl Dialect {
    pub fn of(headers: &HeaderMap) -> Self {
        let (media_type, _) = content_type(headers);
        if headers.contains_key(TARGET) || media_type.starts_with("application/x-amz-json") {
            Self::Json
        } else {
            Self::Query
        }
    }
}

/// What a request's head says of whether it is SQS's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Yes,
    /// It is an unsigned form, which only its body can tell from a mistaken REST request.
    IfBodyHasAction,
    No,
}

pub(crate) fn recognize(method: &Method, uri: &Uri, headers: &HeaderMap) -> Verdict {
    let authorization = headers.get(AUTHORIZATION);
    if authorization.is_some_and(|value| value.as_bytes().starts_with(ALGORITHM.as_bytes()))
        || headers.contains_key(TARGET)
    {
        return Verdict::Yes;
    }
    if !is_sqs_path(uri.path()) || !matches!(*method, Method::GET | Method::POST) {
        return Verdict::No;
    }

    let parameters = uri.query().unwrap_or_default().as_bytes();
    if query::find(parameters, "Action").is_some() {
        return Verdict::Yes;
    }

    let (media_type, _) = content_type(headers);
    let is_form = media_type.eq_ignore_ascii_case("application/x-www-form-urlencoded");
    if method != Method::POST || !is_form {
        return Verdict::No;
    }
    match query::find(parameters, "X-Amz-Algorithm") {
        Some(_) => Verdict::Yes,
        None => Verdict::IfBodyHasAction,
    }
}

/// Whether it is `/`, or a queue's. No REST route begins with an account.
pub(crate) fn is_sqs_path(path: &str) -> bool {
    let mut segments = path.trim_end_matches('/').split('/').skip(1);
    match [segments.next(), segments.next(), segments.next()] {
        [None, ..] => path == "/",
        [Some(account), Some(_name), None] => is_account(account),
        _ => false,
    }
}
