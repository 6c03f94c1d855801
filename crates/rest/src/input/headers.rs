//! The request headers that Zaqar gives a meaning of its own.

use http::header::ACCEPT;
use http::{HeaderMap, HeaderName, StatusCode};
use md5::{Digest, Md5};
use quorate_http::headers::{accepts, content_type, text};
use quorate_service::{Operation, excerpt};
use quorate_state_machine::ClientId;
use uuid::Uuid;

use crate::error::{ApiError, ApiResult};

pub(crate) const PROJECT_ID: HeaderName = HeaderName::from_static("x-project-id");
pub(crate) const PATCH_MEDIA_TYPE: &str = "application/openstack-messaging-v2.0-json-patch";
const CLIENT_ID: HeaderName = HeaderName::from_static("client-id");

/// With `any_text`, an id that is no UUID is hashed into one.
pub(crate) fn client_id(headers: &HeaderMap, any_text: bool) -> ApiResult<Option<ClientId>> {
    let Some(text) = text(headers, CLIENT_ID).filter(|text| !text.is_empty()) else {
        return Ok(None);
    };
    if let Some(uuid) = parse_uuid(&text) {
        return Ok(Some(ClientId(uuid.as_u128())));
    }
    if any_text && (10..=36).contains(&text.chars().count()) {
        let digest = Md5::digest(text.as_bytes());
        return Ok(Some(ClientId(u128::from_be_bytes(digest.into()))));
    }

    let wanted = if any_text {
        "10 to 36 characters long"
    } else {
        "a UUID, such as 3381af92-2b9e-11e3-b191-71861300734c"
    };
    let problem = format!("Client-ID is {:?}, but must be {wanted}", excerpt(&text));
    Err(ApiError::bad_request("Wrong UUID value", problem))
}

/// Also takes `urn:uuid:` in any case, and braces, as Python does.
fn parse_uuid(text: &str) -> Option<Uuid> {
    const URN: &str = "urn:uuid:";
    let bare = match text.split_at_checked(URN.len()) {
        Some((urn, rest)) if urn.eq_ignore_ascii_case(URN) => rest,
        _ => text,
    };
    let in_braces = bare
        .strip_prefix('{')
        .and_then(|rest| rest.strip_suffix('}'));
    Uuid::try_parse(in_braces.unwrap_or(bare)).ok()
}

pub(crate) fn check_accept(headers: &HeaderMap, operation: Operation) -> ApiResult<()> {
    let is_home = operation == Operation::Home;
    if accepts(headers, "application/json")
        || (is_home && accepts(headers, "application/json-home"))
    {
        return Ok(());
    }

    let accept = excerpt(&text(headers, ACCEPT).unwrap_or_default());
    let problem = format!("Accept is {accept:?}, but must allow application/json");
    Err(ApiError::new(
        StatusCode::NOT_ACCEPTABLE,
        "Not acceptable",
        problem,
    ))
}

pub(crate) fn check_is_patch(headers: &HeaderMap) -> ApiResult<()> {
    let (media_type, _) = content_type(headers);
    if media_type.eq_ignore_ascii_case(PATCH_MEDIA_TYPE) {
        return Ok(());
    }

    let media_type = excerpt(media_type);
    let problem = format!("Content-Type is {media_type:?}, but must be {PATCH_MEDIA_TYPE}");
    Err(ApiError::new(
        StatusCode::UNSUPPORTED_MEDIA_TYPE,
        "Unsupported media type",
        problem,
    ))
}
