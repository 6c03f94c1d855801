//! Writes the mail for mailto subscribers. `smtp` hands it to the operator's mail server.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use lettre::message::Mailbox;
use lettre::message::header::{ContentType, HeaderName, HeaderValue, MIME_VERSION_1_0};
use parking_lot::Mutex;
use quorate_cluster::fair::Pacer;

use crate::failure::{Failure, Kind};
use crate::settings::Settings;
use crate::smtp::MailServer;
use crate::subscriber::Options;
use crate::text::Outgoing;

/// Keeps out-of-office replies away (RFC 3834).
const AUTO_SUBMITTED: HeaderName = HeaderName::new_from_ascii_str("Auto-Submitted");

pub(crate) struct Mailer {
    pub set_up: MailSetUp,
    operator: Mailbox,
}

/// The operator's mail server, if there is one, and how to log in to it. Clones share it.
#[derive(Clone, Default)]
pub struct MailSetUp(Arc<Mutex<Option<Arc<MailServer>>>>);

impl MailSetUp {
    /// Reads the password and the CA, for the mail from now on. An error changes nothing.
    pub fn load(&self, settings: &Settings) -> Result<(), String> {
        let url = settings.smtp_url.as_deref();
        let server = url.map(|url| MailServer::new(url, settings)).transpose()?;
        *self.0.lock() = server.map(Arc::new);
        Ok(())
    }

    fn server(&self) -> Option<Arc<MailServer>> {
        self.0.lock().clone()
    }
}

/// What every mail to one subscriber has in common.
#[derive(Clone)]
pub(crate) struct Heading {
    from: Mailbox,
    to: Mailbox,
    subject: String,
}

impl Mailer {
    pub fn new(settings: &Settings) -> Result<Self, String> {
        if settings.require_mail_confirmation && settings.public_url.is_none() {
            return Err("--require-mail-confirmation needs --public-url, \
                so that a mail can say where to confirm"
                .into());
        }

        let set_up = MailSetUp::default();
        set_up.load(settings)?;
        Ok(Self {
            set_up,
            operator: settings.mail_from.clone(),
        })
    }

    /// A subscriber's options win over its address.
    pub fn heading(
        &self,
        to: Mailbox,
        subject_in_address: Option<String>,
        options: &Options,
        queue_name: &str,
    ) -> Heading {
        let subject = options
            .subject
            .clone()
            .or(subject_in_address)
            .unwrap_or_else(|| format!("A message from the queue {queue_name}"));

        Heading {
            from: options.from.as_ref().unwrap_or(&self.operator).clone(),
            to,
            subject: subject.replace(char::is_control, " "),
        }
    }

    /// For an address that has not agreed to anything, so the tenant's words are left out.
    pub fn confirmation_heading(&self, heading: &Heading, queue_name: &str) -> Heading {
        Heading {
            from: self.operator.clone(),
            to: Mailbox::new(None, heading.to.email.clone()),
            subject: format!("Your subscription to the queue {queue_name}"),
        }
    }

    /// Encoding a large mail is long work, which `pacer` counts against the project.
    pub async fn send(
        &self,
        pacer: &Pacer,
        project: &str,
        heading: Heading,
        outgoing: Outgoing,
    ) -> Result<(), Failure> {
        let Some(server) = self.set_up.server() else {
            let text = "this cluster is not set up to send mail";
            return Err(Failure::new(Kind::SetUp, text).with_detail("this node has no --smtp-url"));
        };

        let recipient = heading.to.email.clone();
        let operator = self.operator.clone();
        let work_bytes = outgoing.text.bytes();
        let encode = move || encode(operator, heading, outgoing);
        let mail = pacer.run(project, work_bytes, encode).await?;

        // Bounces go to the envelope's sender, and SPF checks it, so no tenant may choose it.
        server.send(&self.operator.email, &recipient, &mail).await
    }
}

fn encode(operator: Mailbox, heading: Heading, outgoing: Outgoing) -> Result<Vec<u8>, Failure> {
    let mut headers = lettre::Message::builder()
        .message_id(Some(format!(
            "<{}@{}>",
            outgoing.id,
            operator.email.domain()
        )))
        .date(UNIX_EPOCH + Duration::from_millis(outgoing.now_unix_ms))
        .header(MIME_VERSION_1_0)
        .header(ContentType::TEXT_PLAIN)
        .raw_header(HeaderValue::new(AUTO_SUBMITTED, "auto-generated".into()));
    if heading.from.email != operator.email {
        // RFC 5322, section 3.6.2.
        headers = headers.sender(operator);
    }

    let text = Vec::from_iter(outgoing.text.into_parts()).concat();
    let mail = headers
        .from(heading.from)
        .to(heading.to)
        .subject(heading.subject)
        .body(String::from_utf8_lossy(&text).into_owned());
    match mail {
        Ok(mail) => Ok(mail.formatted()),
        Err(error) => {
            Err(Failure::new(Kind::Permanent, "the mail cannot be written").with_detail(error))
        }
    }
}
