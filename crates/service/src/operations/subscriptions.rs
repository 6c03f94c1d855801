//! Subscriptions, and their confirmation. The `notify` crate does the delivering.

use std::ops::RangeInclusive;

use jiff::Timestamp;
use quorate_auth::signing::Grant;
use quorate_cluster::{Charged, Unavailable, Weigh};
use quorate_notify::{Address, Options};
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{
    Notify, Subscribe, SubscriptionRecord, Unsubscribe, UpdateSubscription,
};
use quorate_state_machine::{Outcome, QueueView, Refusal, SubscriptionId, SubscriptionStatus};
use serde::Serialize;
use serde_json::{Map, Value};

use super::trusts::NewTrust;
use crate::caller::{Caller, refused};
use crate::error::{Error, Result, in_range};
use crate::names::Queue;
use crate::operation::Operation;

/// A pre-signed URL to confirm with lasts as long as its subscription, and at least this long.
const CONFIRMATION_LIFE_MIN_S: u64 = 86_400;
/// A page takes no more subscriptions once it is this large.
const PAGE_BYTES: usize = 8 << 20;

/// What a request says of a subscription. A field that is `None` is left as it is, or defaulted.
pub struct SubscriptionFields<'a> {
    pub subscriber: Option<String>,
    pub ttl_s: Option<u32>,
    /// A JSON object.
    pub options: Option<Value>,
    /// The caller's own token, with which Keystone makes the trust for a `trust+` subscriber.
    pub token: Option<&'a [u8]>,
}

/// A subscription as it is read.
pub struct Subscription {
    pub record: SubscriptionRecord,
    pub age_s: u64,
    pub status: SubscriptionStatus,
}

impl Subscription {
    /// Its options as a client may see them: with the id of any trust, and without the secret.
    pub fn shown_options(&self) -> Map<String, Value> {
        let mut options: Map<_, _> = serde_json::from_str(&self.record.options).unwrap_or_default();
        Options::hide_secret(&mut options);
        if let Some(trust_id) = &self.record.trust_id {
            options.insert("trust_id".into(), trust_id.clone().into());
        }
        options
    }
}

impl Weigh for Subscription {
    fn weight(&self) -> usize {
        size_of::<Self>() + self.record.weight() + self.status.deliveries.last_error.len()
    }
}

/// Subscriptions in the order of their ids.
pub type SubscriptionPage = Charged<Vec<Subscription>>;

/// The fields, as they are stored.
struct Checked {
    subscriber: Option<String>,
    ttl_s: Option<u32>,
    options: Option<String>,
    trust: Option<NewTrust>,
}

/// Why a subscriber is sent a pre-signed URL.
#[derive(Clone, Copy)]
enum Occasion {
    Invited,
    Declined,
}

/// What the subscriber is sent, with Zaqar's keys.
#[derive(Serialize)]
struct Confirmation<'a> {
    #[serde(rename = "Message")]
    message: String,
    #[serde(rename = "Message_Type")]
    kind: &'static str,
    #[serde(rename = "SubscribeBody")]
    subscribe_body: ConfirmationBody,
    #[serde(rename = "URL-Expires")]
    expires: String,
    #[serde(rename = "URL-Methods")]
    methods: &'static str,
    #[serde(rename = "URL-Paths")]
    paths: &'a str,
    #[serde(rename = "URL-Signature")]
    signature: String,
    #[serde(rename = "UnsubscribeBody")]
    unsubscribe_body: ConfirmationBody,
    #[serde(rename = "WSGISubscribeURL", skip_serializing_if = "Option::is_none")]
    url: Option<String>,
    #[serde(rename = "X-Project-ID")]
    project: &'a str,
    queue_name: &'a str,
}

#[derive(Serialize)]
struct ConfirmationBody {
    confirmed: bool,
}

impl Caller<'_> {
    /// The ttls that a subscription may have.
    pub fn subscription_ttl(&self) -> RangeInclusive<u32> {
        self.service.settings.subscriptions.min_subscription_ttl..=u32::MAX
    }

    /// `fields` must have a subscriber.
    pub async fn subscribe(
        &self,
        queue: &Queue,
        fields: SubscriptionFields<'_>,
    ) -> Result<SubscriptionId> {
        self.begin_on(queue, Operation::Subscribe)?;
        let fields = self.check_subscription(fields).await?;
        let missing = || Error::Invalid("a subscription needs a subscriber".into());

        let limits = &self.service.settings.subscriptions;
        let subscriber = fields.subscriber.ok_or_else(missing)?;
        let record = SubscriptionRecord {
            needs_confirmation: limits.require_confirmation || self.is_guarded_mail(&subscriber),
            subscriber,
            trust_id: fields.trust.as_ref().map(|trust| trust.id.clone()),
            options: fields.options.unwrap_or_else(|| "{}".into()),
            ttl_s: fields.ttl_s.unwrap_or(limits.default_subscription_ttl),
            backlog_max: limits.max_notify_backlog,
            backlog_bytes_max: limits.max_notify_backlog_bytes,
            ..SubscriptionRecord::default()
        };
        let subscribe = Subscribe {
            subscription: Some(record),
            count_max: limits.max_subscriptions,
        };
        let record = self
            .change_subscription(queue, Action::Subscribe(subscribe), fields.trust)
            .await?;

        self.send_confirmation(queue, &record, Occasion::Invited)
            .await?;
        Ok(SubscriptionId(record.id))
    }

    pub async fn update_subscription(
        &self,
        queue: &Queue,
        id: SubscriptionId,
        fields: SubscriptionFields<'_>,
    ) -> Result<()> {
        self.begin_on(queue, Operation::UpdateSubscription)?;
        let Checked {
            mut subscriber,
            ttl_s,
            options,
            trust,
        } = self.check_subscription(fields).await?;
        let has_subscriber = subscriber.is_some();

        // An invitation is for the subscription, not the address. Whoever got one could otherwise
        // change the address, and confirm for its owner.
        if let Some(address) = subscriber.take_if(|address| self.is_guarded_mail(address))
            && self
                .read_subscription(queue, id)
                .await?
                .value
                .record
                .subscriber
                != address
        {
            return Err(Error::Invalid(
                "a mail address must confirm, so it needs a subscription of its own; \
                 make a new one"
                    .into(),
            ));
        }

        let update = UpdateSubscription {
            id: id.0,
            subscriber,
            trust_id: trust.as_ref().map(|trust| trust.id.clone()),
            ttl_s,
            options,
            confirmed: None,
        };
        let record = self
            .change_subscription(queue, Action::UpdateSubscription(update), trust)
            .await?;

        if has_subscriber && !record.confirmed {
            self.send_confirmation(queue, &record, Occasion::Invited)
                .await?;
        }
        Ok(())
    }

    /// Says yes or no on the subscriber's behalf, unless that is for a mail's recipient alone.
    pub async fn confirm_subscription(
        &self,
        queue: &Queue,
        id: SubscriptionId,
        confirmed: bool,
    ) -> Result<()> {
        self.begin_on(queue, Operation::ConfirmSubscription)?;
        if self
            .service
            .settings
            .subscriptions
            .require_mail_confirmation
        {
            let record = self.read_subscription(queue, id).await?.value.record;
            if self.is_guarded_mail(&record.subscriber) {
                return Err(Error::NotInvited);
            }
        }
        self.set_confirmed(queue, id, confirmed).await
    }

    /// The subscriber's own yes or no. The request must be signed as its invitation was.
    pub async fn answer_invitation(
        &self,
        queue: &Queue,
        id: SubscriptionId,
        confirmed: bool,
    ) -> Result<()> {
        self.begin_on(queue, Operation::ConfirmSubscription)?;
        self.set_confirmed(queue, id, confirmed).await
    }

    /// Whether only the owner of this address may say that it gets messages.
    fn is_guarded_mail(&self, subscriber: &str) -> bool {
        self.service
            .settings
            .subscriptions
            .require_mail_confirmation
            && Address::parse(subscriber).is_ok_and(|address| address.is_mail())
    }

    /// After a no, the subscriber is sent the means to change its mind.
    async fn set_confirmed(
        &self,
        queue: &Queue,
        id: SubscriptionId,
        confirmed: bool,
    ) -> Result<()> {
        let update = UpdateSubscription {
            id: id.0,
            confirmed: Some(confirmed),
            ..UpdateSubscription::default()
        };
        let record = self
            .change_subscription(queue, Action::UpdateSubscription(update), None)
            .await?;

        if !confirmed {
            self.send_confirmation(queue, &record, Occasion::Declined)
                .await?;
        }
        Ok(())
    }

    /// A subscription that does not exist counts as deleted.
    pub async fn unsubscribe(&self, queue: &Queue, id: SubscriptionId) -> Result<()> {
        self.begin_on(queue, Operation::Unsubscribe)?;
        self.execute(queue, Action::Unsubscribe(Unsubscribe { id: id.0 }))
            .await
            .map(drop)
    }

    pub async fn get_subscription(
        &self,
        queue: &Queue,
        id: SubscriptionId,
    ) -> Result<Charged<Subscription>> {
        self.begin_on(queue, Operation::GetSubscription)?;
        self.read_subscription(queue, id).await
    }

    async fn read_subscription(
        &self,
        queue: &Queue,
        id: SubscriptionId,
    ) -> Result<Charged<Subscription>> {
        let Charged {
            value: mut page,
            reservation,
        } = self.read_subscriptions(queue, id.0, 1).await?;

        let found = page.pop().filter(|found| found.record.id == id.0);
        let value = found.ok_or_else(|| refused(Refusal::NoSuchSubscription, queue))?;
        Ok(Charged { value, reservation })
    }

    pub async fn list_subscriptions(
        &self,
        queue: &Queue,
        after: Option<SubscriptionId>,
        limit: usize,
    ) -> Result<SubscriptionPage> {
        self.begin_on(queue, Operation::ListSubscriptions)?;
        self.limits().check_page_limit(limit)?;

        let first_id = after.map_or(0, |id| id.0.saturating_add(1));
        self.read_subscriptions(queue, first_id, limit).await
    }

    async fn read_subscriptions(
        &self,
        queue: &Queue,
        first_id: u64,
        limit: usize,
    ) -> Result<SubscriptionPage> {
        let read = move |queue: &QueueView<'_>| {
            let mut page = Vec::new();
            let mut bytes = 0;
            let mut next_id = first_id;
            while page.len() < limit
                && bytes < PAGE_BYTES
                && let Some((record, age_s)) = queue.subscriptions(next_id, 1)?.pop()
            {
                next_id = record.id + 1;
                let status = queue.subscription_status(SubscriptionId(record.id))?;
                let found = Subscription {
                    record,
                    age_s,
                    status,
                };
                bytes += found.weight();
                page.push(found);
            }
            Ok(page)
        };
        let page = self.node.read_queue_charged(&queue.0, read).await?;
        Ok(page.map(Option::unwrap_or_default))
    }

    /// The trust is made last, so that Keystone is not asked on behalf of a malformed request.
    async fn check_subscription(&self, fields: SubscriptionFields<'_>) -> Result<Checked> {
        let address = fields.subscriber.as_deref().map(Address::parse);
        let address = address.transpose().map_err(Error::Invalid)?;
        if let Some(options) = &fields.options {
            let options = Options::parse(options).map_err(Error::Invalid)?;
            let bytes_max = self.limits().max_post_bytes as usize;
            options.check_template(bytes_max).map_err(Error::Invalid)?;
            if options.has_secret() {
                self.check_can_sign(address.as_ref())?;
            }
        }
        if let Some(ttl_s) = fields.ttl_s {
            in_range("ttl", ttl_s, self.subscription_ttl())?;
        }
        let options = fields.options.map(|options| options.to_string());

        let mut trust = None;
        if address.is_some_and(|address| address.needs_trust()) {
            trust = Some(self.make_trust(fields.token).await?);
        }
        Ok(Checked {
            subscriber: fields.subscriber,
            ttl_s: fields.ttl_s,
            options,
            trust,
        })
    }

    fn check_can_sign(&self, address: Option<&Address>) -> Result<()> {
        if address.is_some_and(Address::is_mail) {
            return Err(Error::Invalid(
                "options.secret signs webhooks, and not mail".into(),
            ));
        }

        // A node of release 0.1.0 would show the secret, and send the webhooks unsigned.
        let version = 2;
        if !self.node.expects_version(version) {
            let nodes = self.node.status().nodes_below(version);
            return Err(Unavailable::NeedsUpgrade { version, nodes }.into());
        }
        Ok(())
    }

    async fn change_subscription(
        &self,
        queue: &Queue,
        action: Action,
        new_trust: Option<NewTrust>,
    ) -> Result<SubscriptionRecord> {
        let outcome = match new_trust {
            Some(trust) => self.execute_with_trust(queue, action, trust).await?,
            None => self.execute(queue, action).await?,
        };
        match outcome {
            Outcome::Subscription(record) => Ok(*record),
            other => Err(Error::unexpected(&other)),
        }
    }

    /// Gives the subscriber a pre-signed URL with which to say yes or no, if its word is needed.
    async fn send_confirmation(
        &self,
        queue: &Queue,
        record: &SubscriptionRecord,
        occasion: Occasion,
    ) -> Result<()> {
        if !record.needs_confirmation {
            return Ok(());
        }

        let queue_name = queue.name();
        let id = SubscriptionId(record.id);
        let path = format!("/v2/queues/{queue_name}/subscriptions/{id}/confirm");
        let life_s = CONFIRMATION_LIFE_MIN_S.max(record.ttl_s.into());
        let expires_s = self.node.wall_time_ms() / 1000 + life_s;
        let expires = Timestamp::from_second(expires_s as i64).unwrap_or(Timestamp::MAX);
        let grant = Grant::new(
            vec![path.clone()],
            vec!["PUT".into()],
            self.project.clone(),
            expires,
        )
        .ok_or_else(|| Error::Invalid("the subscription's path cannot be signed".into()))?;
        let signature = self.service.keys.signer.sign(&self.node, &grant).await;

        let (kind, what) = match occasion {
            Occasion::Invited => (
                "SubscriptionConfirmation",
                "This address has been subscribed to",
            ),
            Occasion::Declined => (
                "UnsubscribeConfirmation",
                "This address no longer gets the messages of",
            ),
        };
        let public_url = self.service.settings.subscriptions.public_url.as_ref();
        let confirmation = Confirmation {
            message: format!(
                "{what} the queue {queue_name}. To get them, PUT SubscribeBody to URL-Paths with \
                 these headers."
            ),
            kind,
            subscribe_body: ConfirmationBody { confirmed: true },
            expires: grant.expires(),
            methods: "PUT",
            paths: &path,
            signature: signature.map_err(Error::ConfirmationUnsent)?,
            unsubscribe_body: ConfirmationBody { confirmed: false },
            url: public_url.map(|url| format!("{url}{path}")),
            project: &self.project,
            queue_name,
        };

        let text = serde_json::to_vec(&confirmation).expect("it has only text and booleans");
        let notify = Action::Notify(Notify {
            id: record.id,
            text: text.into(),
        });
        let sent = self.node.execute(queue.0.clone(), notify).await;
        sent.map(drop).map_err(Error::ConfirmationUnsent)
    }
}
