//! Subscriptions, and their confirmation.

use http::StatusCode;
use quorate_cluster::Weigh;
use quorate_service::SubscriptionFields;
use quorate_state_machine::SubscriptionId;
use serde::Serialize;

use crate::call::Call;
use crate::credentials;
use crate::error::{ApiError, ApiResult};
use crate::input::json::Json;
use crate::render::reply::{self, JsonText};
use crate::render::subscriptions::Rendered;

#[derive(Serialize)]
struct Subscribed {
    subscription_id: String,
}

pub(super) async fn create(call: &Call<'_>) -> ApiResult {
    let example = r#"{"subscriber": "https://example.com/hook"}"#;
    let fields = call.json(example, |document| read_fields(call, document))?;
    if fields.subscriber.is_none() {
        return Err(ApiError::invalid_body("the body has no \"subscriber\""));
    }

    let id = call.caller.subscribe(&call.queue, fields).await?;
    let subscribed = Subscribed {
        subscription_id: id.to_string(),
    };
    Ok(reply::located(
        reply::json(StatusCode::CREATED, &subscribed),
        collection_path(call),
    ))
}

pub(super) async fn update(call: &Call<'_>) -> ApiResult {
    let fields = call.json(r#"{"ttl": 7200}"#, |document| read_fields(call, document))?;
    if fields.subscriber.is_none() && fields.ttl_s.is_none() && fields.options.is_none() {
        return Err(ApiError::invalid(
            "the body changes nothing; give subscriber, ttl or options",
        ));
    }

    let id = id_in_path(call);
    call.caller
        .update_subscription(&call.queue, id, fields)
        .await?;
    let path = format!("{}/{id}", collection_path(call));
    Ok(reply::located(reply::no_content(), path))
}

pub(super) async fn confirm(call: &Call<'_>) -> ApiResult {
    let confirmed = call.json(r#"{"confirmed": true}"#, |document| {
        let fields = document.object("the body")?;
        fields
            .require("confirmed", "the body")?
            .boolean("confirmed")
    })?;

    let id = id_in_path(call);
    let path = format!("{}/{id}/confirm", collection_path(call));
    let caller = &call.caller;
    // No client can have this path signed, so such a signature comes from an invitation.
    if credentials::is_signed_for(&call.request.headers, &path) {
        caller.answer_invitation(&call.queue, id, confirmed).await?;
    } else {
        caller
            .confirm_subscription(&call.queue, id, confirmed)
            .await?;
    }
    Ok(reply::located(reply::no_content(), path))
}

pub(super) async fn delete(call: &Call<'_>) -> ApiResult {
    call.caller
        .unsubscribe(&call.queue, id_in_path(call))
        .await?;
    Ok(reply::no_content())
}

pub(super) async fn get(call: &Call<'_>) -> ApiResult {
    let with_status = call.query.flag("status")?;
    let found = call
        .caller
        .get_subscription(&call.queue, id_in_path(call))
        .await?;

    let subscription = found.value;
    let work_bytes = subscription.weight();
    let queue_name = call.queue.name().to_owned();
    let write = move || {
        reply::json(
            StatusCode::OK,
            &Rendered::new(&queue_name, subscription, with_status),
        )
    };
    Ok(call.caller.compute(work_bytes, write).await)
}

pub(super) async fn list(call: &Call<'_>) -> ApiResult {
    let with_status = call.query.flag("status")?;
    // Nothing comes after a marker that we never issued.
    let parse_marker = |text| SubscriptionId::parse(text).unwrap_or(SubscriptionId(u64::MAX));
    let after = call.query.get("marker").map(parse_marker);
    let page = call
        .caller
        .list_subscriptions(&call.queue, after, call.page_limit()?)
        .await?;

    let subscriptions = page.value;
    let marker = subscriptions
        .last()
        .map(|last| SubscriptionId(last.record.id).to_string());
    let next_page = marker.map(|marker| call.next_page(&collection_path(call), &marker));
    let queue_name = call.queue.name().to_owned();

    // One at a time, because parsed options take many times the memory of their text.
    let write = move || {
        let mut out = JsonText::default();
        out.raw(r#"{"subscriptions":["#);
        out.each(subscriptions, |out, found| {
            out.value(&Rendered::new(&queue_name, found, with_status));
        });
        out.raw("],")
            .links(next_page)
            .raw("}")
            .reply(StatusCode::OK)
    };
    Ok(call.caller.compute(page.reservation.amount(), write).await)
}

fn read_fields<'a>(call: &Call<'a>, document: Json<'_>) -> ApiResult<SubscriptionFields<'a>> {
    let fields = document.object("the body")?;
    let read_options = |options: Json<'_>| {
        options.object("options")?;
        options.tree()
    };

    Ok(SubscriptionFields {
        subscriber: fields.string("subscriber")?,
        options: fields.get("options").map(read_options).transpose()?,
        ttl_s: fields.whole("ttl", call.caller.subscription_ttl())?,
        token: credentials::token(&call.request.headers),
    })
}

fn collection_path(call: &Call<'_>) -> String {
    call.queue_path() + "/subscriptions"
}

/// No subscription has the id 0, so a malformed id is simply unknown.
fn id_in_path(call: &Call<'_>) -> SubscriptionId {
    SubscriptionId::parse(&call.item).unwrap_or(SubscriptionId(0))
}
