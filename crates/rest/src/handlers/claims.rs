//! Making, reading, renewing and releasing claims.

use std::ops::RangeInclusive;

use http::StatusCode;
use quorate_http::connection_of;
use quorate_service::{ClaimRequest, Error, ReleaseRequest};
use quorate_state_machine::proto::ClaimId;

use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::input::json::Json;
use crate::render::messages::Shown;
use crate::render::reply;

const EXAMPLE: &str = r#"{"ttl": 300, "grace": 60}"#;

/// What a request's body says of a claim's times.
#[derive(Default)]
struct Terms {
    ttl_s: Option<u32>,
    grace_s: Option<u32>,
}

impl Terms {
    fn read(call: &Call<'_>, document: Json<'_>, grace: RangeInclusive<u32>) -> ApiResult<Self> {
        let fields = document.object("the body")?;
        Ok(Self {
            ttl_s: fields.whole("ttl", call.limits().claim_ttl())?,
            grace_s: fields.whole("grace", grace)?,
        })
    }

    /// v1 needs both. v1.1 and v2 have defaults, and need no body.
    fn of_new_claim(call: &Call<'_>) -> ApiResult<Self> {
        let limits = call.limits();
        let read = |document: Json<'_>| Self::read(call, document, limits.claim_grace());
        if !call.is_v1() {
            return Ok(call.optional_json(read)?.unwrap_or_default());
        }

        match call.json(EXAMPLE, read)? {
            Self { ttl_s: None, .. } => Err(missing_in_v1("ttl", limits.claim_ttl())),
            Self { grace_s: None, .. } => Err(missing_in_v1("grace", limits.claim_grace())),
            terms => Ok(terms),
        }
    }
}

pub(super) async fn create(call: &Call<'_>) -> ApiResult {
    let limits = call.limits();
    let limit = call.query.whole("limit", limits.claim_limit())?;
    let Terms { ttl_s, grace_s } = Terms::of_new_claim(call)?;
    // Before the claim, so that a mistake in it leaves no message claimed.
    let style = call.message_style(Shown::Claimed)?;
    let request = ClaimRequest {
        limit,
        ttl_s,
        grace_s,
        wait_s: call.query.whole("wait", limits.claim_wait())?.unwrap_or(0),
        idempotency: call.idempotency_key()?,
        connection: connection_of(call.request),
    };

    let claim = match call.caller.claim(&call.queue, request).await {
        Ok(Some(claim)) => claim,
        Ok(None) => return Ok(reply::no_content()),
        Err(error @ Error::TooManyWaiters) => {
            // Connections are what the node is short of, so the worker must not keep this one.
            let mut error = ApiError::from(error);
            error.closes_connection = call.request.version <= http::Version::HTTP_11;
            return Err(error);
        }
        Err(error) => return Err(error.into()),
    };

    let mut out = style.collection(&call.caller, claim.messages).await;
    Ok(reply::located(
        out.reply(StatusCode::CREATED),
        claim_path(call, claim.id),
    ))
}

pub(super) async fn get(call: &Call<'_>) -> ApiResult {
    let claim = call
        .caller
        .get_claim(&call.queue, claim_in_path(call))
        .await?;

    let age = claim.age_s;
    let ttl = claim.ttl_s;
    let href = claim_path(call, claim.id);
    let before = format!(r#"{{"age":{age},"ttl":{ttl},"href":"{href}","messages":["#);
    let style = call.message_style(Shown::Claimed)?;
    let mut out = style.after(&before, &call.caller, claim.messages).await;
    Ok(out.raw("]}").reply(StatusCode::OK))
}

pub(super) async fn renew(call: &Call<'_>) -> ApiResult {
    let limits = call.limits();
    let any_grace = 0..=u32::MAX;
    let mut terms = call.json(EXAMPLE, |document| Terms::read(call, document, any_grace))?;

    // In v1 there are no defaults: pyrax may send the grace alone, and the claim keeps its ttl.
    if !call.is_v1() {
        terms.ttl_s.get_or_insert(limits.default_claim_ttl);
        terms.grace_s.get_or_insert(limits.default_claim_grace);
    } else if terms.ttl_s.is_none() && terms.grace_s.is_none() {
        return Err(missing_in_v1("ttl", limits.claim_ttl()));
    }

    let id = claim_in_path(call);
    let grace_s = terms.grace_s.unwrap_or(0);
    call.caller
        .renew_claim(&call.queue, id, terms.ttl_s, grace_s)
        .await?;
    Ok(reply::no_content())
}

pub(super) async fn release(call: &Call<'_>) -> ApiResult {
    let query = &call.query;
    let delay_s = query.whole("delay", call.limits().message_delay())?;
    let mut request = ReleaseRequest {
        delay_s: delay_s.unwrap_or(0),
        ..ReleaseRequest::default()
    };
    if call.is_v2() {
        request.error = query.get("error").unwrap_or_default();
        request.gives_try_back = query.get("count").is_some() && !query.flag("count")?;
        request.dead_letter = query.flag("dead_letter")?;
    }

    let id = claim_in_path(call);
    call.caller.release_claim(&call.queue, id, request).await?;
    Ok(reply::no_content())
}

/// No claim has the serial 0, so a malformed id is simply unknown.
fn claim_in_path(call: &Call<'_>) -> ClaimId {
    ClaimId::parse(&call.item).unwrap_or_default()
}

fn claim_path(call: &Call<'_>, id: ClaimId) -> String {
    format!("{}/claims/{id}", call.queue_path())
}

fn missing_in_v1(key: &str, range: RangeInclusive<u32>) -> ApiError {
    let (min, max) = range.into_inner();
    ApiError::invalid_body(format!(
        "the body has no {key:?}; v1 needs one from {min} to {max}"
    ))
}
