//! Making pre-signed URLs.

use http::StatusCode;
use jiff::Timestamp;
use quorate_auth::signing::{METHODS, RESOURCES, parse_time};
use quorate_service::{ShareRequest, excerpt};
use serde::Serialize;

use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::input::json::{Json, Object};
use crate::render::reply;

#[derive(Serialize)]
struct Shared<'a> {
    expires: String,
    methods: &'a [String],
    paths: &'a [String],
    project: &'a str,
    signature: String,
}

pub(super) async fn share(call: &Call<'_>) -> ApiResult {
    let example = r#"{"paths": ["messages"], "methods": ["GET"]}"#;
    let request = call.json(example, |document| {
        read_request(document, call.caller.now())
    })?;
    let (grant, signature) = call.caller.share_queue(&call.queue, request).await?;

    let shared = Shared {
        expires: grant.expires(),
        methods: grant.methods(),
        paths: grant.paths(),
        project: grant.project(),
        signature,
    };
    Ok(reply::json(StatusCode::OK, &shared))
}

fn read_request(document: Json<'_>, now: Timestamp) -> ApiResult<ShareRequest> {
    let fields = document
        .object("the body")?
        .only(&["paths", "methods", "expires"])?;
    let read_time = |text: String| future_time(&text, now);
    Ok(ShareRequest {
        resources: choices(&fields, "paths", &RESOURCES, "messages")?,
        expires: fields.string("expires")?.map(read_time).transpose()?,
        methods: choices(&fields, "methods", &METHODS, "GET")?,
    })
}

fn future_time(text: &str, now: Timestamp) -> ApiResult<Timestamp> {
    match parse_time(text) {
        Some(time) if time > now => Ok(time),
        _ => Err(ApiError::invalid(format!(
            "expires is {:?}, but must be an ISO 8601 time after {now:.0}",
            excerpt(text)
        ))),
    }
}

/// The strings of a list, each of which must be allowed, in any case.
fn choices(
    fields: &Object<'_>,
    key: &str,
    allowed: &[&str],
    by_default: &str,
) -> ApiResult<Vec<String>> {
    let items = fields.get(key).map(|list| list.array(key)).transpose()?;
    let items = items.unwrap_or_default();
    if items.is_empty() {
        return Ok(vec![by_default.to_owned()]);
    }

    let choose = |item: Json<'_>| {
        let text = item.string(format_args!("an item of {key}"))?;
        match allowed
            .iter()
            .find(|choice| choice.eq_ignore_ascii_case(&text))
        {
            Some(choice) => Ok(choice.to_string()),
            None => Err(ApiError::not_among(key, &text, allowed)),
        }
    };
    items.into_iter().map(choose).collect()
}
