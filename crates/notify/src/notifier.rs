//! What all deliveries share, and one try at one notification.

use std::sync::Arc;
use std::time::Duration;

use lettre::message::MessageBuilder;
use quorate_auth::{Keyring, Keystone};
use quorate_client::Client;
use quorate_cluster::fair::Pacer;
use quorate_state_machine::proto::{Notification, SubscriptionRecord};

use crate::budgets::Budgets;
use crate::failure::{Failure, in_time};
use crate::lookup::Resolver;
use crate::mail::Mailer;
use crate::settings::Settings;
use crate::subscriber::{Address, Options};
use crate::text::Text;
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
    Mail { headers: MessageBuilder },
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

    pub(crate) async fn destination(
        &self,
        subscription: &SubscriptionRecord,
        options: Options,
    ) -> Result<Destination, Failure> {
        let queue = subscription.queue.clone().unwrap_or_default();
        let address = Address::parse(&subscription.subscriber)
            .map_err(|_| Failure::Permanent("the address is not valid".into()))?;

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
                let headers = self.mailer.headers(to, subject, &options, &queue.name);
                Transport::Mail { headers }
            }
        };

        Ok(Destination {
            options,
            project: queue.project,
            queue_name: queue.name,
            transport,
        })
    }

    /// Makes one try.
    pub(crate) async fn send(
        &self,
        destination: &Destination,
        notification: &Notification,
    ) -> Result<(), Failure> {
        let Destination {
            options,
            project,
            queue_name,
            transport,
        } = destination;
        let text_with =
            |template| Text::new(notification, queue_name, template).map_err(Failure::Permanent);

        match transport {
            Transport::Webhook { client, target } => {
                let text = text_with(options.post_data.as_ref())?;
                self.webhooks.post(client.clone(), target, text).await
            }
            Transport::Mail { headers } => {
                let text = text_with(None)?;
                in_time(
                    self.timeout,
                    self.mailer
                        .send(&self.pacer, project, headers.clone(), text),
                )
                .await
            }
        }
    }
}
