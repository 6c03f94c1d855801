//! Subscriptions, and their confirmation.

use http::{HeaderValue, StatusCode};
use jiff::Timestamp;
use quorate_auth::signing::Grant;
use quorate_auth::{AuthError, Authenticator};
use quorate_cluster::{Charged, Weigh};
use quorate_notify::{Address, Options};
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{
    Notify, Subscribe, SubscriptionRecord, Unsubscribe, UpdateSubscription,
};
use quorate_state_machine::{Outcome, QueueView, Refusal, SubscriptionId};
use serde_json::{Value, json};

use crate::access;
use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::input::json::Json;
use crate::reply::{self, JsonText};

/// A link to confirm with lasts as long as its subscription, and at least this long.
const CONFIRMATION_LIFE_MIN_S: u64 = 86_400;
/// A page takes no more subscriptions once it is this large.
const PAGE_BYTES: usize = 8 << 20;

/// The fields of a request, checked.
struct Fields {
    subscriber: Option<String>,
    needs_trust: bool,
    ttl_s: Option<u32>,
    options: Option<String>,
}

fn read_fields(call: &Call<'_>, document: Json<'_>) -> ApiResult<Fields> {
    let fields = document.object("the body")?;
    let subscriber = fields.string("subscriber")?;
    let address = subscriber
        .as_deref()
        .map(Address::parse)
        .transpose()
        .map_err(ApiError::invalid)?;
    let options = fields.get("options").map(|options| {
        let tree = options.object("options").and_then(|_| options.tree())?;
        let parsed = Options::parse(&tree).map_err(ApiError::invalid)?;
        parsed
            .check_template(call.limits().max_post_bytes as usize)
            .map_err(ApiError::invalid)?;
        Ok::<_, ApiError>(tree.to_string())
    });
    Ok(Fields {
        subscriber,
        needs_trust: address.is_some_and(|address| address.needs_trust()),
        ttl_s: fields.whole(
            "ttl",
            call.app.settings.subscriptions.min_subscription_ttl..=u32::MAX,
        )?,
        options: options.transpose()?,
    })
}

async fn make_trust(call: &Call<'_>, fields: &Fields) -> ApiResult<Option<String>> {
    if !fields.needs_trust {
        return Ok(None);
    }
    let refused = || ApiError::invalid("a trust+ subscriber needs a request with a Keystone token");
    let keystone = call
        .app
        .security
        .authenticator
        .as_ref()
        .and_then(Authenticator::keystone);
    let token =
        access::token(&call.request.headers).and_then(|token| HeaderValue::from_bytes(token).ok());
    let ((keystone, principal), token) = keystone
        .zip(call.principal)
        .zip(token)
        .ok_or_else(refused)?;
    keystone
        .create_trust(principal, token)
        .await
        .map(Some)
        .map_err(|error| match error {
            AuthError::Invalid => refused(),
            other => other.into(),
        })
}

fn collection(call: &Call<'_>) -> String {
    call.queue_path() + "/subscriptions"
}

/// No subscription has the id 0, so a malformed id is simply unknown.
fn id_in_path(call: &Call<'_>) -> u64 {
    SubscriptionId::parse(&call.item).map_or(0, |id| id.0)
}

async fn change(call: &Call<'_>, action: Action) -> ApiResult<SubscriptionRecord> {
    match call.execute(action).await? {
        Outcome::Subscription(subscription) => Ok(*subscription),
        other => Err(ApiError::unexpected(&other)),
    }
}

pub(super) async fn create(call: &Call<'_>) -> ApiResult {
    let settings = &call.app.settings.subscriptions;
    let fields = call.json(
        r#"{"subscriber": "https://example.com/hook"}"#,
        |document| read_fields(call, document),
    )?;
    let subscription = SubscriptionRecord {
        trust_id: make_trust(call, &fields).await?,
        subscriber: fields
            .subscriber
            .ok_or_else(|| ApiError::invalid_body("the body has no \"subscriber\""))?,
        options: fields.options.unwrap_or_else(|| "{}".into()),
        ttl_s: fields.ttl_s.unwrap_or(settings.default_subscription_ttl),
        needs_confirmation: settings.require_confirmation,
        backlog_max: settings.max_notify_backlog,
        backlog_bytes_max: settings.max_notify_backlog_bytes,
        ..SubscriptionRecord::default()
    };
    let subscribe = Subscribe {
        subscription: Some(subscription),
        count_max: settings.max_subscriptions,
    };
    let subscription = change(call, Action::Subscribe(subscribe)).await?;
    send_confirmation(call, &subscription, true).await?;
    let id = SubscriptionId(subscription.id).to_string();
    Ok(reply::located(
        reply::json(StatusCode::CREATED, &json!({"subscription_id": id})),
        collection(call),
    ))
}

pub(super) async fn update(call: &Call<'_>) -> ApiResult {
    let fields = call.json(r#"{"ttl": 7200}"#, |document| read_fields(call, document))?;
    if fields.subscriber.is_none() && fields.ttl_s.is_none() && fields.options.is_none() {
        return Err(ApiError::invalid(
            "the body changes nothing; give subscriber, ttl or options",
        ));
    }
    let (trust_id, has_subscriber) = (
        make_trust(call, &fields).await?,
        fields.subscriber.is_some(),
    );
    let Fields {
        subscriber,
        ttl_s,
        options,
        ..
    } = fields;
    let update = UpdateSubscription {
        id: id_in_path(call),
        subscriber,
        trust_id,
        ttl_s,
        options,
        confirmed: None,
    };
    let subscription = change(call, Action::UpdateSubscription(update)).await?;
    if has_subscriber && !subscription.confirmed {
        send_confirmation(call, &subscription, true).await?;
    }
    Ok(reply::located(
        reply::no_content(),
        format!("{}/{}", collection(call), SubscriptionId(subscription.id)),
    ))
}

pub(super) async fn confirm(call: &Call<'_>) -> ApiResult {
    let read = |document: Json<'_>| {
        document
            .object("the body")?
            .require("confirmed", "the body")?
            .boolean("confirmed")
    };
    let confirmed = call.json(r#"{"confirmed": true}"#, read)?;
    let update = UpdateSubscription {
        id: id_in_path(call),
        confirmed: Some(confirmed),
        ..UpdateSubscription::default()
    };
    let subscription = change(call, Action::UpdateSubscription(update)).await?;
    if !confirmed {
        send_confirmation(call, &subscription, false).await?;
    }
    Ok(reply::located(
        reply::no_content(),
        format!(
            "{}/{}/confirm",
            collection(call),
            SubscriptionId(subscription.id)
        ),
    ))
}

/// Gives the subscriber a pre-signed URL with which to say yes or no, if its word is needed.
async fn send_confirmation(
    call: &Call<'_>,
    subscription: &SubscriptionRecord,
    is_invitation: bool,
) -> ApiResult<()> {
    if !subscription.needs_confirmation {
        return Ok(());
    }
    let path = format!(
        "{}/{}/confirm",
        collection(call),
        SubscriptionId(subscription.id)
    );
    let expires_s =
        call.node.wall_time_ms() / 1000 + CONFIRMATION_LIFE_MIN_S.max(subscription.ttl_s.into());
    let expires = Timestamp::from_second(expires_s as i64).unwrap_or(Timestamp::MAX);
    let grant = Grant::new(
        vec![path.clone()],
        vec!["PUT".into()],
        call.queue.project.clone(),
        expires,
    );
    let grant =
        grant.ok_or_else(|| ApiError::invalid("the subscription's path cannot be signed"))?;
    let (kind, what) = match is_invitation {
        true => (
            "SubscriptionConfirmation",
            "This address has been subscribed to",
        ),
        false => (
            "UnsubscribeConfirmation",
            "This address no longer gets the messages of",
        ),
    };
    // The subscription has been changed by now, whatever else fails.
    let unsent = |cause: String| {
        ApiError::unavailable(
            format!("the confirmation could not be sent; repeat the request ({cause})"),
            true,
        )
    };
    let signature = call
        .app
        .security
        .signer
        .sign(&call.node, &grant)
        .await
        .map_err(|error| unsent(error.to_string()))?;
    let mut text = json!({
        "Message_Type": kind,
        "Message": format!("{what} the queue {}. To get them, PUT SubscribeBody to URL-Paths with these headers.", call.queue.name),
        "queue_name": call.queue.name,
        "URL-Signature": signature,
        "URL-Methods": "PUT",
        "URL-Paths": path,
        "URL-Expires": grant.expires(),
        "X-Project-ID": grant.project(),
        "SubscribeBody": {"confirmed": true},
        "UnsubscribeBody": {"confirmed": false},
    });
    if let Some(url) = &call.app.settings.subscriptions.public_url {
        text["WSGISubscribeURL"] = format!("{url}{path}").into();
    }
    let notify = Action::Notify(Notify {
        id: subscription.id,
        text: text.to_string().into(),
    });
    call.node
        .execute(call.queue.clone(), notify)
        .await
        .map(drop)
        .map_err(|error| unsent(error.to_string()))
}

pub(super) async fn delete(call: &Call<'_>) -> ApiResult {
    call.execute(Action::Unsubscribe(Unsubscribe {
        id: id_in_path(call),
    }))
    .await
    .map(|_| reply::no_content())
}

/// Each with its age in seconds.
async fn read(
    call: &Call<'_>,
    from: u64,
    limit: usize,
) -> ApiResult<Charged<Vec<(SubscriptionRecord, u64)>>> {
    let read = move |queue: &QueueView<'_>| {
        let mut page = Vec::new();
        let mut bytes = 0;
        let mut next = from;
        while page.len() < limit
            && bytes < PAGE_BYTES
            && let Some(found) = queue.subscriptions(next, 1)?.pop()
        {
            bytes += found.weight();
            next = found.0.id + 1;
            page.push(found);
        }
        Ok(page)
    };
    Ok(call
        .node
        .read_queue_charged(&call.queue, read)
        .await?
        .map(Option::unwrap_or_default))
}

fn describe(queue_name: &str, (subscription, age_s): &(SubscriptionRecord, u64)) -> Value {
    let mut options: serde_json::Map<_, _> =
        serde_json::from_str(&subscription.options).unwrap_or_default();
    options.extend(
        subscription
            .trust_id
            .clone()
            .map(|trust_id| ("trust_id".into(), trust_id.into())),
    );
    json!({
        "id": SubscriptionId(subscription.id).to_string(),
        "source": queue_name,
        "subscriber": subscription.subscriber,
        "ttl": subscription.ttl_s,
        "age": age_s,
        "options": options,
        "confirmed": subscription.confirmed,
    })
}

pub(super) async fn get(call: &Call<'_>) -> ApiResult {
    let id = id_in_path(call);
    let mut page = read(call, id, 1).await?;
    let found = page
        .value
        .pop()
        .filter(|(subscription, _)| subscription.id == id);
    let found = found.ok_or_else(|| call.refused(Refusal::NoSuchSubscription))?;
    let queue_name = call.queue.name.clone();
    Ok(call
        .compute(found.weight(), move || {
            reply::json(StatusCode::OK, &describe(&queue_name, &found))
        })
        .await)
}

pub(super) async fn list(call: &Call<'_>) -> ApiResult {
    let from = call.query.get("marker").map_or(0, |marker| {
        SubscriptionId::parse(marker).map_or(u64::MAX, |id| id.0.saturating_add(1))
    });
    let page = read(call, from, call.page_limit()?).await?;
    let marker = page
        .value
        .last()
        .map(|(last, _)| SubscriptionId(last.id).to_string());

    let queue_name = call.queue.name.clone();
    let work_bytes = page.reservation.amount();
    let subscriptions = page.value;
    let write = move || {
        let mut out = JsonText::default();
        out.raw(r#"{"subscriptions":["#)
            .each(subscriptions, |out, found| {
                _ = out.value(&describe(&queue_name, &found))
            });
        out
    };
    let mut out = call.compute(work_bytes, write).await;
    Ok(out
        .raw("],")
        .links(call, &collection(call), marker.as_deref())
        .raw("}")
        .reply(StatusCode::OK))
}
