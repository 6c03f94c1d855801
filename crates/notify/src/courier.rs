//! Makes one try at one notification.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, StatusCode};
use lettre::message::header::ContentType;
use lettre::transport::smtp::authentication::Credentials;
use lettre::{AsyncSmtpTransport, AsyncTransport, Tokio1Executor};
use quorate_auth::{Keyring, Keystone, read_secret};
use quorate_client::{Client, Trust, Url};
use quorate_cluster::fair::Pacer;
use quorate_state_machine::proto::{Notification, QueueName, SubscriptionRecord};

use crate::egress::Egress;
use crate::lanes::Lanes;
use crate::lookup::Resolver;
use crate::text::Text;
use crate::{Address, Options, Settings};

/// For connections to subscribers and for lookups. More would not fit in the memory for deliveries.
const FILES_MAX: usize = 1536;
const DEFAULT_POST_BYTES_MAX: usize = 256 << 10;

/// Why a try failed. The text is for the log, so it holds neither a body nor the path of a URL.
#[derive(Debug, Clone)]
pub(crate) enum Setback {
    Passing(String),
    Final(String),
}

pub struct Courier {
    pub(crate) timeout: Duration,
    pub(crate) keyring: Arc<Keyring>,
    egress: Egress,
    trust: Trust,
    keystone: Option<Arc<Keystone>>,
    mail: Option<AsyncSmtpTransport<Tokio1Executor>>,
    mail_from: lettre::message::Mailbox,
    resolver: Resolver,
    pub(crate) lanes: Lanes,
    pub(crate) pacer: Pacer,
    pub(crate) post_bytes_max: usize,
}

/// How to reach one subscriber, worked out once for a batch.
pub(crate) struct Route {
    options: Options,
    pub project: String,
    queue_name: String,
    way: Way,
}

enum Way {
    Webhook(Client, String),
    Mail(lettre::message::MessageBuilder),
}

impl Courier {
    pub fn new(
        settings: &Settings,
        keyring: Arc<Keyring>,
        keystone: Option<Arc<Keystone>>,
    ) -> Result<Self, String> {
        Ok(Self {
            timeout: Duration::from_secs(settings.notify_timeout.into()),
            keyring,
            egress: Egress {
                allow: settings.notify_allow.clone(),
                deny: settings.notify_deny.clone(),
            },
            trust: Trust::new(settings.notify_ca.as_deref()).map_err(|error| error.to_string())?,
            keystone,
            mail: settings
                .smtp_url
                .as_deref()
                .map(|url| mail_transport(url, settings))
                .transpose()?,
            mail_from: settings.mail_from.clone(),
            resolver: Resolver::new(FILES_MAX / 3),
            lanes: Lanes::new(FILES_MAX / 3 * 2),
            pacer: Pacer::default(),
            post_bytes_max: DEFAULT_POST_BYTES_MAX,
        })
    }

    /// Says how large a message may be, and how many files deliveries may have open.
    pub fn within(self, post_bytes_max: usize, files_max: usize) -> Self {
        let files = files_max.min(FILES_MAX);
        Self {
            resolver: Resolver::new(files / 3),
            lanes: Lanes::new(files / 3 * 2),
            post_bytes_max,
            ..self
        }
    }

    pub(crate) async fn route(
        &self,
        subscription: &SubscriptionRecord,
        options: Options,
    ) -> Result<Route, Setback> {
        let QueueName {
            project,
            name: queue_name,
        } = subscription.queue.clone().unwrap_or_default();
        let way = match Address::parse(&subscription.subscriber)
            .map_err(|_| Setback::Final("the address is not valid".into()))?
        {
            Address::Webhook { origin, target, .. } => {
                let addresses = self.in_time(self.resolve(&project, &origin)).await?;
                let client = Client::new(vec![origin])
                    .trusting(self.trust.clone())
                    .pinned_to(addresses);
                let client = client
                    .with_header("content-type", HeaderValue::from_static("application/json"))
                    .with_headers(&options.post_headers);
                match &subscription.trust_id {
                    Some(trust_id) => Way::Webhook(
                        client.with_header("x-auth-token", self.token_for(trust_id).await?),
                        target,
                    ),
                    None => Way::Webhook(client, target),
                }
            }
            Address::Mail { to, subject } => {
                let subject = options
                    .subject
                    .clone()
                    .or(subject)
                    .unwrap_or_else(|| format!("A message from the queue {queue_name}"));
                let from = options.from.as_ref().unwrap_or(&self.mail_from).clone();
                Way::Mail(
                    lettre::Message::builder()
                        .from(from)
                        .to(to)
                        .subject(subject.replace(char::is_control, " ")),
                )
            }
        };
        Ok(Route {
            options,
            project,
            queue_name,
            way,
        })
    }

    /// The connection goes to these very addresses, so a second answer from DNS cannot send it
    /// elsewhere.
    async fn resolve(&self, project: &str, origin: &Url) -> Result<Vec<SocketAddr>, Setback> {
        let (host, port) = origin.socket_address();
        let found = self.resolver.look_up(project, host).await;
        let found =
            found.map_err(|error| Setback::Passing(format!("cannot look up {host}: {error}")))?;
        let allowed = found
            .into_iter()
            .filter(|&address| self.egress.allows(address));
        let allowed: Vec<_> = allowed
            .map(|address| SocketAddr::new(address, port))
            .collect();
        if allowed.is_empty() {
            Err(Setback::Final(format!(
                "{host} is not an allowed address; see --notify-allow"
            )))
        } else {
            Ok(allowed)
        }
    }

    async fn token_for(&self, trust_id: &str) -> Result<HeaderValue, Setback> {
        let keystone = self
            .keystone
            .as_ref()
            .ok_or_else(|| Setback::Passing("this node has no --keystone-url".into()))?;
        keystone
            .token_for_trust(trust_id)
            .await
            .map_err(|error| Setback::Passing(error.to_string()))
    }

    pub(crate) async fn deliver(
        &self,
        route: &Route,
        notification: &Notification,
    ) -> Result<(), Setback> {
        let text =
            |template| Text::new(notification, &route.queue_name, template).map_err(Setback::Final);
        match &route.way {
            Way::Webhook(client, target) => {
                self.post(
                    client.clone(),
                    target,
                    text(route.options.post_data.as_ref())?,
                )
                .await
            }
            Way::Mail(envelope) => {
                self.in_time(self.mail(&route.project, envelope.clone(), text(None)?))
                    .await
            }
        }
    }

    async fn post(&self, mut client: Client, target: &str, text: Text) -> Result<(), Setback> {
        let bytes = text.bytes() as u64;
        match client
            .post(target)
            .timeout(self.timeout)
            .status_of_parts(text.into_parts(), bytes)
            .await
        {
            Ok(status) if status.is_success() => Ok(()),
            Ok(status)
                if status.is_server_error()
                    || [StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS]
                        .contains(&status) =>
            {
                Err(Setback::Passing(format!("it answered {status}")))
            }
            // A redirect too: following it would get round the check of the address.
            Ok(status) => Err(Setback::Final(format!("it answered {status}"))),
            Err(error) => Err(Setback::Passing(error.to_string())),
        }
    }

    async fn mail(
        &self,
        project: &str,
        envelope: lettre::message::MessageBuilder,
        text: Text,
    ) -> Result<(), Setback> {
        let transport = self
            .mail
            .as_ref()
            .ok_or_else(|| Setback::Final("this node has no --smtp-url".into()))?;
        let work_bytes = text.bytes();
        let write = move || {
            let text = Vec::from_iter(text.into_parts()).concat();
            envelope
                .header(ContentType::TEXT_PLAIN)
                .body(String::from_utf8_lossy(&text).into_owned())
        };
        let mail = self
            .pacer
            .run(project, work_bytes, write)
            .await
            .map_err(|error| Setback::Final(error.to_string()))?;
        let sent = transport.send(mail).await.map(drop);
        sent.map_err(|error| {
            if error.is_permanent() {
                Setback::Final(error.to_string())
            } else {
                Setback::Passing(error.to_string())
            }
        })
    }

    async fn in_time<T>(
        &self,
        work: impl Future<Output = Result<T, Setback>>,
    ) -> Result<T, Setback> {
        tokio::time::timeout(self.timeout, work)
            .await
            .unwrap_or_else(|_| Err(Setback::Passing("no answer in time".into())))
    }
}

fn mail_transport(
    url: &str,
    settings: &Settings,
) -> Result<AsyncSmtpTransport<Tokio1Executor>, String> {
    // The URL is not quoted, in case it holds a password.
    let invalid = |_| {
        "--smtp-url must be like smtp://HOST:25, smtp://USER@HOST:587?tls=required or smtps://USER@HOST".to_owned()
    };
    let mut builder = AsyncSmtpTransport::<Tokio1Executor>::from_url(url).map_err(invalid)?;
    if let Some(path) = &settings.smtp_password_file {
        let user = url
            .split_once("://")
            .and_then(|(_, rest)| rest.rsplit_once('@'))
            .ok_or("--smtp-password-file needs USER@ in --smtp-url")?
            .0;
        let user = percent_encoding::percent_decode_str(user)
            .decode_utf8_lossy()
            .into_owned();
        builder = builder.credentials(Credentials::new(user, read_secret(path)?));
    }
    Ok(builder.build())
}
