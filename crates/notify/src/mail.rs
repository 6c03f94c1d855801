//! Sends notifications to mailto subscribers, through the operator's mail server.

use lettre::message::header::ContentType;
use lettre::message::{Mailbox, MessageBuilder};
use lettre::transport::smtp::authentication::Credentials;
use lettre::{AsyncSmtpTransport, AsyncTransport, Tokio1Executor};
use percent_encoding::percent_decode_str;
use quorate_auth::read_secret;
use quorate_cluster::fair::Pacer;

use crate::failure::Failure;
use crate::settings::Settings;
use crate::subscriber::Options;
use crate::text::Text;

type Transport = AsyncSmtpTransport<Tokio1Executor>;

pub(crate) struct Mailer {
    /// `None` without `--smtp-url`.
    transport: Option<Transport>,
    default_from: Mailbox,
}

impl Mailer {
    pub fn new(settings: &Settings) -> Result<Self, String> {
        let transport = match &settings.smtp_url {
            Some(url) => Some(new_transport(url, settings)?),
            None => None,
        };
        Ok(Self {
            transport,
            default_from: settings.mail_from.clone(),
        })
    }

    /// The headers of every mail to one subscriber. Its options win over its address.
    pub fn headers(
        &self,
        to: Mailbox,
        subject_in_address: Option<String>,
        options: &Options,
        queue_name: &str,
    ) -> MessageBuilder {
        let from = options.from.as_ref().unwrap_or(&self.default_from);
        let subject = options
            .subject
            .clone()
            .or(subject_in_address)
            .unwrap_or_else(|| format!("A message from the queue {queue_name}"));

        lettre::Message::builder()
            .from(from.clone())
            .to(to)
            .subject(subject.replace(char::is_control, " "))
    }

    /// Encoding a large mail is long work, which `pacer` counts against the project.
    pub async fn send(
        &self,
        pacer: &Pacer,
        project: &str,
        headers: MessageBuilder,
        text: Text,
    ) -> Result<(), Failure> {
        let Some(transport) = &self.transport else {
            return Err(Failure::Permanent("this node has no --smtp-url".into()));
        };

        let work_bytes = text.bytes();
        let encode = move || {
            let text = Vec::from_iter(text.into_parts()).concat();
            let body = String::from_utf8_lossy(&text).into_owned();
            headers.header(ContentType::TEXT_PLAIN).body(body)
        };
        let mail = pacer.run(project, work_bytes, encode).await;
        let mail = mail.map_err(|error| Failure::Permanent(error.to_string()))?;

        match transport.send(mail).await {
            Ok(_) => Ok(()),
            Err(error) if error.is_permanent() => Err(Failure::Permanent(error.to_string())),
            Err(error) => Err(Failure::Temporary(error.to_string())),
        }
    }
}

fn new_transport(url: &str, settings: &Settings) -> Result<Transport, String> {
    // The URL is not quoted, in case it holds a password.
    const INVALID: &str = "--smtp-url must be like smtp://HOST:25, \
        smtp://USER@HOST:587?tls=required or smtps://USER@HOST";
    let mut builder = Transport::from_url(url).map_err(|_| INVALID)?;

    if let Some(path) = &settings.smtp_password_file {
        let (user, _) = url
            .split_once("://")
            .and_then(|(_, rest)| rest.rsplit_once('@'))
            .ok_or("--smtp-password-file needs USER@ in --smtp-url")?;
        let user = percent_decode_str(user).decode_utf8_lossy().into_owned();
        builder = builder.credentials(Credentials::new(user, read_secret(path)?));
    }
    Ok(builder.build())
}
