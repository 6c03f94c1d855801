//! The standard request headers.

use std::borrow::Cow;

use http::header::{ACCEPT, ACCEPT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderName};

/// For showing a header, or matching it against known text.
pub fn text(headers: &HeaderMap, name: HeaderName) -> Option<Cow<'_, str>> {
    headers
        .get(name)
        .map(|value| String::from_utf8_lossy(value.as_bytes()))
}

/// The media type of the body, and its charset.
pub fn content_type(headers: &HeaderMap) -> (&str, Option<&str>) {
    let value = headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.to_str().ok());
    let mut parts = value.unwrap_or_default().split(';');
    let media_type = parts.next().unwrap_or_default().trim();
    let charset = parameter(parts, "charset").filter(|charset| !charset.is_empty());
    (media_type, charset)
}

/// For a media type under `application/`. A request without `Accept` takes any.
pub fn accepts(headers: &HeaderMap, media_type: &str) -> bool {
    let names = [media_type, "application/*", "*/*", "*"];
    let lists_nothing = || preferences(headers, ACCEPT).next().is_none();
    is_wanted(headers, &ACCEPT, &names).unwrap_or_else(lists_nothing)
}

pub(crate) fn accepts_gzip(headers: &HeaderMap) -> bool {
    is_wanted(headers, &ACCEPT_ENCODING, &["gzip", "x-gzip", "*"]).unwrap_or(false)
}

/// What a list says of the first of `names` that it mentions. They go from the most specific to
/// the least.
fn is_wanted(headers: &HeaderMap, list: &HeaderName, names: &[&str]) -> Option<bool> {
    let find = |name: &&str| {
        preferences(headers, list.clone()).find(|(item, _)| item.eq_ignore_ascii_case(name))
    };
    let (_, is_wanted) = names.iter().find_map(find)?;
    Some(is_wanted)
}

/// The items of a list such as `Accept`, each with whether its weight is above zero.
fn preferences(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = (&str, bool)> {
    let lines = headers
        .get_all(name)
        .into_iter()
        .filter_map(|value| value.to_str().ok());
    lines.flat_map(|line| line.split(',')).filter_map(|item| {
        let mut parts = item.split(';');
        let name = parts
            .next()
            .map(str::trim)
            .filter(|name| !name.is_empty())?;
        let weight = parameter(parts, "q").and_then(|weight| weight.parse::<f32>().ok());
        Some((name, weight.is_none_or(|weight| weight > 0.0)))
    })
}

fn parameter<'a>(parameters: impl Iterator<Item = &'a str>, wanted: &str) -> Option<&'a str> {
    let mut pairs = parameters.filter_map(|parameter| parameter.split_once('='));
    let (_, value) = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))?;
    Some(value.trim().trim_matches('"'))
}
