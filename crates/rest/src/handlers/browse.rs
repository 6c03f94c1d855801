//! Looking into a queue, and taking one message out of it, as an operator does.

use http::StatusCode;
use quorate_cluster::Weigh;
use quorate_service::{BrowseScope, Browsed, LONG_PAGE_LIMITS, excerpt};
use quorate_state_machine::{BrowseMarker, MessageId, MessageState};

use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::render::browsed;
use crate::render::reply::{self, JsonText};

/// The values of `state`. The first is the default.
pub(crate) const SCOPES: [(&str, BrowseScope); 5] = [
    ("all", BrowseScope::All),
    ("free", BrowseScope::InState(MessageState::Free)),
    ("claimed", BrowseScope::InState(MessageState::Claimed)),
    ("delayed", BrowseScope::InState(MessageState::Delayed)),
    ("dead", BrowseScope::Dead),
];

pub(super) async fn list(call: &Call<'_>) -> ApiResult {
    let query = &call.query;
    let scope = query.choice("state", &SCOPES)?;
    let marker = query.marker(BrowseMarker::parse)?;
    let limit = query.whole("limit", LONG_PAGE_LIMITS)?;
    let limit = limit.unwrap_or(call.limits().default_limit.min(*LONG_PAGE_LIMITS.end()));

    let Browsed {
        queue,
        messages,
        statuses,
        next,
    } = call
        .caller
        .browse_messages(&call.queue, scope, marker, limit)
        .await?;

    let path = call.queue_path() + "/browse";
    let next_page = next.map(|marker| call.next_page(&path, &marker.to_string()));
    let holder_path = [&call.root, "/queues/", queue.as_deref().unwrap_or_default()].concat();
    let list = messages.list;
    let bytes = list.weight() + list.len() * (browsed::FIELDS_BYTES + holder_path.len());

    let write = move || {
        let mut out = JsonText::with_capacity(bytes);
        out.raw(r#"{"queue":"#).value(&queue).raw(",");
        out.links(next_page).raw(r#","messages":["#);
        out.each(list.into_iter().zip(statuses), |out, (message, status)| {
            browsed::write(out, &holder_path, &message, status)
        });
        out.raw("]}").reply(StatusCode::OK)
    };
    let response = call.caller.compute(bytes, write).await;
    drop(messages.reservation);
    Ok(response)
}

pub(super) async fn remove(call: &Call<'_>) -> ApiResult {
    if let Some(id) = MessageId::parse(&call.item)
        && call.caller.remove_message(&call.queue, id).await?
    {
        return Ok(reply::no_content());
    }

    let queue = call.queue.name();
    let id = excerpt(&call.item);
    Err(ApiError::not_found(format!(
        "the queue {queue} has no message {id:?}; it may have been deleted or moved, or have \
         expired"
    )))
}
