//! What all deliveries share, and one try at one notification.

use std::sync::Arc;
use std::time::Duration;

use quorate_auth::{Keyring, Keystone};
use quorate_client::Client;
use quorate_cluster::fair::Pacer;
use quorate_state_machine::proto::{Notification, SubscriptionRecord};

use crate::budgets::Budgets;
use crate::failure::{Failure, Kind};
use crate::lookup::Resolver;
use crate::mail::{Heading, MailSetUp, Mailer};
use crate::settings::Settings;
use crate::signature::Secret;
use crate::subscriber::{Address, Options};
use crate::text::{Outgoing, Text};
use crate::webhook::Webhooks;

/// A third is for lookups, and the rest for connections to subscribers. More would not fit in the
/// memory for deliveries.
const FILES_MAX: usize = 1536;
const DEFAULT_POST_BYTES_MAX: usize = 256 << 10;

/// The means of reaching subscribers, and the bounds on that. Give it to [`run`](crate::run).
pub struct Notifier {
    webhooks: Webhooks,
    mailer: Mailer,
    /// For one try.
    pub(crate) timeout: Duration,
    pub(crate) keyring: Arc<Keyring>,
    pub(crate) budgets: Budgets,
    pub(crate) pacer: Pacer,
    pub(crate) post_bytes_max: usize,
}

/// How to reach one subscriber, worked out once for a batch.
pub(crate) struct Destination {
    options: Options,
    pub project: String,
    queue_name: String,
    transport: Transport,
}

enum Transport {
    Webhook { client: Client, target: String },
    Mail { heading: Heading },
}

impl Notifier {
    /// Reads the files that the settings name. An error is a sentence for the operator.
    pub fn new(
        settings: &Settings,
        keyring: Arc<Keyring>,
        keystone: Option<Arc<Keystone>>,
    ) -> Result<Self, String> {
        Ok(Self {
            webhooks: Webhooks::new(settings, keystone, Resolver::new(FILES_MAX / 3))?,
            mailer: Mailer::new(settings)?,
            timeout: settings.timeout(),
            keyring,
            budgets: Budgets::new(FILES_MAX / 3 * 2),
            pacer: Pacer::default(),
            post_bytes_max: DEFAULT_POST_BYTES_MAX,
        })
    }

    /// Says how large a message may be, and how many files deliveries may have open.
    pub fn with_limits(mut self, post_bytes_max: usize, files_max: usize) -> Self {
        let files = files_max.min(FILES_MAX);
        self.webhooks.resolver = Resolver::new(files / 3);
        self.budgets = Budgets::new(files / 3 * 2);
        self.post_bytes_max = post_bytes_max;
        self
    }

    /// For reading the mail server's files again once the notifier runs.
    pub fn mail_set_up(&self) -> MailSetUp {
        self.mailer.set_up.clone()
    }

    pub(crate) async fn destination(
        &self,
        subscription: &SubscriptionRecord,
        options: Options,
    ) -> Result<Destination, Failure> {
        let queue = subscription.queue.clone().unwrap_or_default();
        let address = Address::parse(&subscription.subscriber)
            .map_err(|_| Failure::new(Kind::Permanent, "the address is not valid"))?;

        let transport = match address {
            Address::Webhook { origin, target, .. } => {
                let trust_id = subscription.trust_id.as_deref();
                let client = self
                    .webhooks
                    .client(&queue.project, origin, &options.post_headers, trust_id)
                    .await?;
                Transport::Webhook { client, target }
            }
            Address::Mail { to, subject } => {
                let heading = self.mailer.heading(to, subject, &options, &queue.name);
                Transport::Mail { heading }
            }
        };

        Ok(Destination {
            options,
            project: queue.project,
            queue_name: queue.name,
            transport,
        })
    }

    /// Makes one try at the notification with this id.
    pub(crate) async fn send(
        &self,
        destination: &Destination,
        notification: &Notification,
        id: &str,
        now_unix_ms: u64,
    ) -> Result<(), Failure> {
        let Destination {
            options,
            project,
            queue_name,
            transport,
        } = destination;
        let outgoing_with = |template| match Text::new(notification, queue_name, template) {
            Ok(text) => Ok(Outgoing {
                id: id.to_owned(),
                now_unix_ms,
                text,
            }),
            Err(cause) => Err(Failure::new(Kind::Permanent, cause)),
        };

        match transport {
            Transport::Webhook { client, target } => {
                let outgoing = outgoing_with(options.post_data.as_ref())?;
                let signature = match &options.secret {
                    Some(secret) => Some(self.sign(project, secret.clone(), &outgoing).await),
                    None => None,
                };
                self.webhooks
                    .post(client.clone(), target, outgoing, signature)
                    .await
            }
            Transport::Mail { heading } => {
                let heading = if notification.is_verbatim {
                    self.mailer.confirmation_heading(heading, queue_name)
                } else {
                    heading.clone()
                };
                let outgoing = outgoing_with(None)?;
                self.mailer
                    .send(&self.pacer, project, heading, outgoing)
                    .await
            }
        }
    }

    /// A template can make the text many megabytes, so the work counts against the project.
    async fn sign(&self, project: &str, secret: Secret, outgoing: &Outgoing) -> String {
        let id = outgoing.id.clone();
        let unix_s = outgoing.now_unix_ms / 1000;
        let parts = outgoing.text.clone().into_parts();
        let sign = move || secret.sign(&id, unix_s, parts);
        self.pacer.run(project, outgoing.text.bytes(), sign).await
    }
}
