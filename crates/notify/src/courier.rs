//! Makes one try at one notification.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, StatusCode};
use lettre::message::header::ContentType;
use lettre::transport::smtp::authentication::Credentials;
use lettre::{AsyncSmtpTransport, AsyncTransport, Tokio1Executor};
use quorate_auth::{Keyring, Keystone, read_secret};
use quorate_client::{Client, Trust, Url};
use quorate_state_machine::proto::{Notification, SubscriptionRecord};
use tokio::sync::Semaphore;

use crate::egress::Egress;
use crate::{Address, Options, Settings};

/// In `options.post_data`, this stands for the notification.
const PLACEHOLDER: &str = r#""$zaqar_message$""#;
const POST_DATA_BYTES_MAX: usize = 32 << 20;
/// A lookup cannot be cancelled, and takes one of the threads that disk work needs too.
const LOOKUPS_MAX: usize = 128;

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
    lookups: Arc<Semaphore>,
}

/// How to reach one subscriber, worked out once for a batch.
pub(crate) struct Route {
    options: Options,
    queue_name: String,
    way: Way,
}

enum Way {
    Webhook(Client, String),
    Mail(lettre::message::MessageBuilder),
}

impl Courier {
    pub fn new(settings: &Settings, keyring: Arc<Keyring>, keystone: Option<Arc<Keystone>>) -> Result<Self, String> {
        Ok(Self {
            timeout: Duration::from_secs(settings.notify_timeout.into()),
            keyring,
            egress: Egress { allow: settings.notify_allow.clone(), deny: settings.notify_deny.clone() },
            trust: Trust::new(settings.notify_ca.as_deref()).map_err(|error| error.to_string())?,
            keystone,
            mail: settings.smtp_url.as_deref().map(|url| mail_transport(url, settings)).transpose()?,
            mail_from: settings.mail_from.clone(),
            lookups: Arc::new(Semaphore::new(LOOKUPS_MAX)),
        })
    }

    pub(crate) async fn route(&self, subscription: &SubscriptionRecord, options: Options) -> Result<Route, Setback> {
        let queue_name = subscription.queue.as_ref().map(|queue| queue.name.clone()).unwrap_or_default();
        let way = match Address::parse(&subscription.subscriber)
            .map_err(|_| Setback::Final("the address is not valid".into()))?
        {
            Address::Webhook { origin, target, .. } => {
                let addresses = self.in_time(self.resolve(&origin)).await?;
                let client = Client::new(vec![origin]).trusting(self.trust.clone()).pinned_to(addresses);
                let client = client
                    .with_header("content-type", HeaderValue::from_static("application/json"))
                    .with_headers(&options.post_headers);
                match &subscription.trust_id {
                    Some(trust_id) => {
                        Way::Webhook(client.with_header("x-auth-token", self.token_for(trust_id).await?), target)
                    }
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
                Way::Mail(lettre::Message::builder().from(from).to(to).subject(subject.replace(char::is_control, " ")))
            }
        };
        Ok(Route { options, queue_name, way })
    }

    /// The connection goes to these very addresses, so a second answer from DNS cannot send it elsewhere.
    async fn resolve(&self, origin: &Url) -> Result<Vec<SocketAddr>, Setback> {
        let ((host, port), turn) = (origin.socket_address(), self.lookups.clone().acquire_owned().await);
        let name = (host.to_owned(), port);
        let lookup = tokio::task::spawn_blocking(move || {
            std::net::ToSocketAddrs::to_socket_addrs(&name).inspect(|_| drop(turn))
        });
        let found = lookup.await.map_err(std::io::Error::other).flatten();
        let found = found.map_err(|error| Setback::Passing(format!("cannot look up {host}: {error}")))?;
        let allowed: Vec<_> = found.filter(|address| self.egress.allows(address.ip())).collect();
        if allowed.is_empty() {
            Err(Setback::Final(format!("{host} is not an allowed address; see --notify-allow")))
        } else {
            Ok(allowed)
        }
    }

    async fn token_for(&self, trust_id: &str) -> Result<HeaderValue, Setback> {
        let keystone =
            self.keystone.as_ref().ok_or_else(|| Setback::Passing("this node has no --keystone-url".into()))?;
        keystone.token_for_trust(trust_id).await.map_err(|error| Setback::Passing(error.to_string()))
    }

    pub(crate) async fn deliver(&self, route: &Route, notification: &Notification) -> Result<(), Setback> {
        let text = render(notification, &route.queue_name);
        match &route.way {
            Way::Webhook(client, target) => {
                let text = match route.options.post_data.as_ref().filter(|_| !notification.is_verbatim) {
                    Some(data) if data.matches(PLACEHOLDER).count() * text.len() > POST_DATA_BYTES_MAX => {
                        return Err(Setback::Final(format!("post_data would be over {POST_DATA_BYTES_MAX} bytes")));
                    }
                    Some(data) => data.replace(PLACEHOLDER, &text),
                    None => text,
                };
                self.post(client.clone(), target, text.into()).await
            }
            Way::Mail(envelope) => self.in_time(self.mail(envelope.clone(), text)).await,
        }
    }

    async fn post(&self, mut client: Client, target: &str, body: Bytes) -> Result<(), Setback> {
        match client.post(target).body(body).timeout(self.timeout).status().await {
            Ok(status) if status.is_success() => Ok(()),
            Ok(status)
                if status.is_server_error()
                    || [StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS].contains(&status) =>
            {
                Err(Setback::Passing(format!("it answered {status}")))
            }
            // A redirect too: following it would get round the check of the address.
            Ok(status) => Err(Setback::Final(format!("it answered {status}"))),
            Err(error) => Err(Setback::Passing(error.to_string())),
        }
    }

    async fn mail(&self, envelope: lettre::message::MessageBuilder, text: String) -> Result<(), Setback> {
        let transport = self.mail.as_ref().ok_or_else(|| Setback::Final("this node has no --smtp-url".into()))?;
        let mail =
            envelope.header(ContentType::TEXT_PLAIN).body(text).map_err(|error| Setback::Final(error.to_string()))?;
        let sent = transport.send(mail).await.map(drop);
        sent.map_err(|error| {
            if error.is_permanent() { Setback::Final(error.to_string()) } else { Setback::Passing(error.to_string()) }
        })
    }

    async fn in_time<T>(&self, work: impl Future<Output = Result<T, Setback>>) -> Result<T, Setback> {
        tokio::time::timeout(self.timeout, work)
            .await
            .unwrap_or_else(|_| Err(Setback::Passing("no answer in time".into())))
    }
}

/// Receivers compare this with what Zaqar sends, so it has no id. A queue's name needs no escaping.
fn render(notification: &Notification, queue_name: &str) -> String {
    let body = String::from_utf8_lossy(&notification.body);
    if notification.is_verbatim {
        return body.into_owned();
    }
    let (ttl_s, delay) =
        (notification.ttl_s, notification.delay_s.map(|delay_s| format!(r#""delay":{delay_s},"#)).unwrap_or_default());
    format!(r#"{{"ttl":{ttl_s},{delay}"body":{body},"queue_name":"{queue_name}","Message_Type":"Notification"}}"#)
}

fn mail_transport(url: &str, settings: &Settings) -> Result<AsyncSmtpTransport<Tokio1Executor>, String> {
    // The URL is not quoted, in case it holds a password.
    let invalid =
        |_| "--smtp-url must be like smtp://HOST:25, smtp://USER@HOST:587?tls=required or smtps://USER@HOST".to_owned();
    let mut builder = AsyncSmtpTransport::<Tokio1Executor>::from_url(url).map_err(invalid)?;
    if let Some(path) = &settings.smtp_password_file {
        let user = url
            .split_once("://")
            .and_then(|(_, rest)| rest.rsplit_once('@'))
            .ok_or("--smtp-password-file needs USER@ in --smtp-url")?
            .0;
        let user = percent_encoding::percent_decode_str(user).decode_utf8_lossy().into_owned();
        builder = builder.credentials(Credentials::new(user, read_secret(path)?));
    }
    Ok(builder.build())
}
