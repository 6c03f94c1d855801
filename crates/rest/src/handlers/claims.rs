//! Making, reading, renewing and releasing claims.

use std::ops::RangeInclusive;
use std::time::Duration;

use futures::FutureExt;
use http::header::CONNECTION;
use http::{HeaderValue, StatusCode};
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Claim, ClaimId, Release, Renew};
use quorate_state_machine::{Outcome, Refusal};

use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::input::idempotency;
use crate::input::json::Json;
use crate::message_text::{self, Shown};
use crate::reply;

const EXAMPLE: &str = r#"{"ttl": 300, "grace": 60}"#;

/// The ttl and the grace that a body gives.
fn read_terms(
    call: &Call<'_>,
    document: Json<'_>,
    grace: RangeInclusive<u32>,
) -> ApiResult<(Option<u32>, Option<u32>)> {
    let fields = document.object("the body")?;
    Ok((
        fields.whole("ttl", call.limits().claim_ttl())?,
        fields.whole("grace", grace)?,
    ))
}

fn missing_in_v1(key: &str, range: RangeInclusive<u32>) -> ApiError {
    ApiError::invalid_body(format!(
        "the body has no {key:?}; v1 needs one from {} to {}",
        range.start(),
        range.end()
    ))
}

/// No claim has the serial 0, so a malformed id is simply unknown.
fn claim_in_path(call: &Call<'_>) -> ClaimId {
    ClaimId::parse(&call.item).unwrap_or_default()
}

fn no_room_to_wait(call: &Call<'_>) -> ApiError {
    let problem =
        "no message is free, and this node has no room for more waiting claims of this project";
    let error = ApiError::unavailable(problem, false);
    // Connections are what the node is short of, so the worker must not keep this one.
    match call.request.version <= http::Version::HTTP_11 {
        true => error.with_header(CONNECTION, HeaderValue::from_static("close")),
        false => error,
    }
}

pub(super) async fn create(call: &Call<'_>) -> ApiResult {
    let limits = call.limits();
    let limit = call
        .query
        .whole("limit", 1..=limits.max_claim_limit)?
        .unwrap_or(limits.default_limit);
    let read = |document: Json<'_>| read_terms(call, document, limits.claim_grace());
    let (ttl_s, grace_s) = if call.is_v1() {
        let (ttl_s, grace_s) = call.json(EXAMPLE, read)?;
        (
            ttl_s.ok_or_else(|| missing_in_v1("ttl", limits.claim_ttl()))?,
            grace_s.ok_or_else(|| missing_in_v1("grace", limits.claim_grace()))?,
        )
    } else {
        let (ttl_s, grace_s) = call.optional_json(read)?.unwrap_or_default();
        (
            ttl_s.unwrap_or(limits.default_claim_ttl),
            grace_s.unwrap_or(limits.default_claim_grace),
        )
    };
    let key_ids = call.app.security.keyring.key_ids();
    let claim = Claim {
        limit,
        ttl_s,
        grace_s,
        message_ttl_max_s: limits.max_message_ttl,
        secret: rand::random(),
        key_ids,
        take_over: false,
    };
    let wait_s = call
        .query
        .whole("wait", 0..=limits.max_claim_wait)?
        .unwrap_or(0);
    let terms = [limit, ttl_s, grace_s].map(u32::to_be_bytes);
    let node = call.node.once(
        idempotency::Key::of(call)?.map(|key| key.with_request(&[b"claim", terms.as_flattened()])),
    );

    let place = if wait_s > 0 {
        call.app.capacity.admit_waiter(call.account(), call.request)
    } else {
        None
    };
    let outcome = match &place {
        None => {
            node.execute(call.queue.clone(), Action::Claim(claim))
                .await?
        }
        // A node that is stopping ends the wait, and the client asks another.
        Some(_) => {
            let patience = tokio::time::timeout(
                Duration::from_secs(wait_s.into()),
                call.app.stop.cancelled(),
            );
            node.claim_waiting(call.queue.clone(), claim, patience.map(drop))
                .await?
        }
    };
    match outcome {
        Outcome::Refused(refusal) => Err(call.refused(refusal)),
        // After a 204 the worker would ask again at once.
        Outcome::Claimed(None) if wait_s > 0 && place.is_none() => Err(no_room_to_wait(call)),
        Outcome::Claimed(None) => Ok(reply::no_content()),
        Outcome::Claimed(Some(claim)) => {
            let _held = message_text::hold(call, &claim.messages);
            let response = message_text::collection(call, claim.messages, Shown::Claimed)
                .await?
                .reply(StatusCode::CREATED);
            Ok(reply::located(
                response,
                format!("{}/claims/{}", call.queue_path(), claim.id),
            ))
        }
        other => Err(ApiError::unexpected(&other)),
    }
}

pub(super) async fn get(call: &Call<'_>) -> ApiResult {
    let id = claim_in_path(call);
    let found = call
        .node
        .read_queue_charged(&call.queue, move |queue| queue.claim(id))
        .await?;
    let claim = found
        .value
        .flatten()
        .ok_or_else(|| call.refused(Refusal::NoSuchClaim))?;
    let before = format!(
        r#"{{"age":{},"ttl":{},"href":"{}/claims/{id}","messages":["#,
        claim.age_s,
        claim.ttl_s,
        call.queue_path()
    );
    Ok(
        message_text::after_text(call, &before, claim.messages, Shown::Claimed)
            .await?
            .raw("]}")
            .reply(StatusCode::OK),
    )
}

pub(super) async fn renew(call: &Call<'_>) -> ApiResult {
    let limits = call.limits();
    // Zaqar takes any grace here, and a message's highest ttl bounds its effect.
    let (ttl_s, grace_s) =
        match call.json(EXAMPLE, |document| read_terms(call, document, 0..=u32::MAX))? {
            (None, None) if call.is_v1() => return Err(missing_in_v1("ttl", limits.claim_ttl())),
            // pyrax may send the grace alone, and the claim then keeps its ttl.
            (ttl_s, grace_s) if call.is_v1() => (ttl_s, grace_s.unwrap_or(0)),
            (ttl_s, grace_s) => (
                ttl_s.or(Some(limits.default_claim_ttl)),
                grace_s.unwrap_or(limits.default_claim_grace),
            ),
        };
    let renew = Renew {
        claim: Some(claim_in_path(call)),
        ttl_s,
        grace_s,
        message_ttl_max_s: limits.max_message_ttl,
    };
    call.execute(Action::Renew(renew))
        .await
        .map(|_| reply::no_content())
}

pub(super) async fn release(call: &Call<'_>) -> ApiResult {
    let delay_s = call
        .query
        .whole("delay", 0..=call.limits().max_message_delay)?
        .unwrap_or(0);
    call.execute(Action::Release(Release {
        claim: Some(claim_in_path(call)),
        delay_s,
        ..Release::default()
    }))
    .await
    .map(|_| reply::no_content())
}
