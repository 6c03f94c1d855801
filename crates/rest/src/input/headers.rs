//! Request headers.

use std::borrow::Cow;

use http::header::{ACCEPT, ACCEPT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderName};
use md5::{Digest, Md5};
use quorate_state_machine::ClientId;

use crate::error::{ApiError, ApiResult, excerpt};

pub(crate) const CLIENT_ID: HeaderName = HeaderName::from_static("client-id");
pub(crate) const PROJECT_ID: HeaderName = HeaderName::from_static("x-project-id");

/// For showing a header, or matching it against known text.
pub(crate) fn text(headers: &HeaderMap, name: HeaderName) -> Option<Cow<'_, str>> {
    headers
        .get(name)
        .map(|value| String::from_utf8_lossy(value.as_bytes()))
}

pub(crate) fn client_id(headers: &HeaderMap, any_text: bool) -> ApiResult<Option<ClientId>> {
    let Some(text) = text(headers, CLIENT_ID).filter(|text| !text.is_empty()) else {
        return Ok(None);
    };
    let bare = text
        .split_at_checked(9)
        .filter(|(urn, _)| urn.eq_ignore_ascii_case("urn:uuid:"))
        .map_or(&*text, |(_, rest)| rest);
    let bare = bare
        .strip_prefix('{')
        .and_then(|rest| rest.strip_suffix('}'))
        .unwrap_or(bare);
    match uuid::Uuid::try_parse(bare) {
        Ok(uuid) => Ok(Some(ClientId(uuid.as_u128()))),
        Err(_) if any_text && (10..=36).contains(&text.chars().count()) => Ok(Some(ClientId(
            u128::from_be_bytes(Md5::digest(text.as_bytes()).into()),
        ))),
        Err(_) => {
            let wanted = if any_text {
                "10 to 36 characters long"
            } else {
                "a UUID, such as 3381af92-2b9e-11e3-b191-71861300734c"
            };
            Err(ApiError::bad_request(
                "Wrong UUID value",
                format!("Client-ID is {:?}, but must be {wanted}", excerpt(&text)),
            ))
        }
    }
}

/// The media type of the body, and its charset.
pub(crate) fn content_type(headers: &HeaderMap) -> (&str, Option<&str>) {
    let mut parts = headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.to_str().ok())
        .unwrap_or_default()
        .split(';');
    let media_type = parts.next().unwrap_or_default().trim();
    (
        media_type,
        parameter(parts, "charset").filter(|charset| !charset.is_empty()),
    )
}

fn parameter<'a>(parameters: impl Iterator<Item = &'a str>, wanted: &str) -> Option<&'a str> {
    let mut pairs = parameters.filter_map(|parameter| parameter.split_once('='));
    pairs
        .find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))
        .map(|(_, value)| value.trim().trim_matches('"'))
}

/// The items of a list such as `Accept`, each with whether its weight is above zero.
fn preferences(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = (&str, bool)> {
    let items = headers
        .get_all(name)
        .into_iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|value| value.split(','));
    items.filter_map(|item| {
        let mut parts = item.split(';');
        let name = parts
            .next()
            .map(str::trim)
            .filter(|name| !name.is_empty())?;
        Some((
            name,
            parameter(parts, "q")
                .and_then(|weight| weight.parse::<f32>().ok())
                .is_none_or(|weight| weight > 0.0),
        ))
    })
}

/// What the list says of the first of `names` that it mentions. They go from the most specific to
/// the least.
fn verdict(headers: &HeaderMap, header: &HeaderName, names: &[&str]) -> Option<bool> {
    let verdict_on = |name: &&str| {
        preferences(headers, header.clone()).find(|(item, _)| item.eq_ignore_ascii_case(name))
    };
    names
        .iter()
        .find_map(verdict_on)
        .map(|(_, is_wanted)| is_wanted)
}

pub(crate) fn accepts(headers: &HeaderMap, media_type: &str) -> bool {
    verdict(headers, &ACCEPT, &[media_type, "application/*", "*/*", "*"])
        .unwrap_or_else(|| preferences(headers, ACCEPT).next().is_none())
}

pub(crate) fn accepts_gzip(headers: &HeaderMap) -> bool {
    verdict(headers, &ACCEPT_ENCODING, &["gzip", "x-gzip", "*"]).unwrap_or(false)
}
