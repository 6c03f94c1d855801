//! One conversation with the operator's mail server.
//!
//! lettre's transport would do it in one call, but its error does not say which step failed. That
//! is what tells a bad address, which ends a notification, from a bad set-up, which must not.

use std::path::Path;
use std::time::Duration;

use lettre::Address;
use lettre::transport::smtp::authentication::{Credentials, DEFAULT_MECHANISMS};
use lettre::transport::smtp::client::{
    AsyncSmtpConnection, Certificate, CertificateStore, TlsParameters,
};
use lettre::transport::smtp::commands::{Data, Mail, Rcpt};
use lettre::transport::smtp::extension::{ClientId, Extension, MailBodyParameter, MailParameter};
use lettre::transport::smtp::{SMTP_PORT, SUBMISSION_PORT, SUBMISSIONS_PORT};
use percent_encoding::percent_decode_str;
use quorate_auth::read_secret;
use quorate_client::RootCertificates;
use tokio::time::{Instant, timeout, timeout_at};
use url::Url;

use crate::failure::{Failure, Kind, in_time};
use crate::settings::Settings;
use crate::smtp_reply::{Step, failure_at};

/// The URL is not quoted, in case it holds a password.
const INVALID_URL: &str = "--smtp-url must be like smtp://HOST:25, \
    smtp://USER@HOST:587?tls=required or smtps://USER@HOST";
const QUIT_TIME_MAX: Duration = Duration::from_secs(1);

pub(crate) struct MailServer {
    host: String,
    port: u16,
    hello_name: ClientId,
    encryption: Encryption,
    credentials: Option<Credentials>,
    /// For one mail.
    timeout: Duration,
}

enum Encryption {
    None,
    StartTlsIfOffered(TlsParameters),
    StartTls(TlsParameters),
    Implicit(TlsParameters),
}

impl MailServer {
    /// An error is a sentence for the operator.
    pub fn new(url: &str, settings: &Settings) -> Result<Self, String> {
        let url = Url::parse(url).map_err(|_| INVALID_URL)?;
        let host = url.host_str().ok_or(INVALID_URL)?.trim_matches(['[', ']']);
        let tls_in_url = url.query_pairs().find(|(name, _)| name == "tls");
        let tls = || tls_parameters(host, settings.smtp_ca.as_deref());

        let tls_in_url = tls_in_url.as_ref().map(|(_, value)| &**value);
        let (mut encryption, default_port) = match (url.scheme(), tls_in_url) {
            ("smtp", None) => (Encryption::None, SMTP_PORT),
            ("smtp", Some("opportunistic")) => {
                (Encryption::StartTlsIfOffered(tls()?), SUBMISSION_PORT)
            }
            ("smtp", Some("required")) => (Encryption::StartTls(tls()?), SUBMISSION_PORT),
            ("smtps", _) => (Encryption::Implicit(tls()?), SUBMISSIONS_PORT),
            _ => return Err(INVALID_URL.into()),
        };

        // Whoever is on the path can strip an offer of STARTTLS, so an offer is not enough.
        let credentials = credentials(&url, settings)?;
        if credentials.is_some()
            && !settings.smtp_allow_plaintext_password
            && matches!(
                encryption,
                Encryption::None | Encryption::StartTlsIfOffered(_)
            )
        {
            encryption = Encryption::StartTls(tls()?);
        }

        let hello_name = match url.path().trim_matches('/') {
            "" => ClientId::default(),
            name => ClientId::Domain(name.to_owned()),
        };
        Ok(Self {
            host: host.to_owned(),
            port: url.port().unwrap_or(default_port),
            hello_name,
            encryption,
            credentials,
            timeout: settings.timeout(),
        })
    }

    pub async fn send(&self, from: &Address, to: &Address, mail: &[u8]) -> Result<(), Failure> {
        let deadline = Instant::now() + self.timeout;
        let mut connection = timeout_at(deadline, self.open())
            .await
            .unwrap_or_else(|_| Err(Step::Connect.set_up_failure("no answer in time")))?;

        let time_left = deadline.saturating_duration_since(Instant::now());
        let result = in_time(time_left, transfer(&mut connection, from, to, mail)).await;

        // The result stands, whatever comes of the goodbye.
        timeout(QUIT_TIME_MAX, connection.abort()).await.ok();
        result
    }

    /// Connects and logs in. No tenant has a part in that, so any failure is of the set-up.
    async fn open(&self) -> Result<AsyncSmtpConnection, Failure> {
        let implicit_tls = match &self.encryption {
            Encryption::Implicit(tls) => Some(tls.clone()),
            _ => None,
        };
        let address = (self.host.as_str(), self.port);
        let hello_name = &self.hello_name;
        let mut connection =
            AsyncSmtpConnection::connect_tokio1(address, None, hello_name, implicit_tls, None)
                .await
                .map_err(|error| Step::Connect.set_up_failure(error))?;

        match (&self.encryption, connection.can_starttls()) {
            (Encryption::StartTls(tls) | Encryption::StartTlsIfOffered(tls), true) => {
                let started = connection.starttls(tls.clone(), hello_name).await;
                started.map_err(|error| Step::Connect.set_up_failure(error))?;
            }
            (Encryption::StartTls(_), false) => {
                return Err(Step::Connect.set_up_failure(
                    "it offers no STARTTLS, which tls=required needs, \
                     as does a login without --smtp-allow-plaintext-password",
                ));
            }
            _ => {}
        }

        if let Some(credentials) = &self.credentials {
            let logged_in = connection.auth(DEFAULT_MECHANISMS, credentials).await;
            logged_in.map_err(|error| Step::LogIn.set_up_failure(error))?;
        }
        Ok(connection)
    }
}

async fn transfer(
    connection: &mut AsyncSmtpConnection,
    from: &Address,
    to: &Address,
    mail: &[u8],
) -> Result<(), Failure> {
    // The text is encoded as ASCII. An address, in the envelope or a header, cannot be (RFC 6531).
    let mut parameters = Vec::new();
    if !mail.is_ascii() {
        if !connection
            .server_info()
            .supports_feature(Extension::SmtpUtfEight)
        {
            let is_ours = !from.user().is_ascii() || !from.domain().is_ascii();
            let kind = if is_ours {
                Kind::SetUp
            } else {
                Kind::Permanent
            };
            return Err(Failure::new(
                kind,
                "the mail server takes only ASCII addresses",
            ));
        }
        parameters.push(MailParameter::SmtpUtfEight);
        parameters.push(MailParameter::Body(MailBodyParameter::EightBitMime));
    }

    let at = |step| move |error| failure_at(step, &error, to);
    let sender = Mail::new(Some(from.clone()), parameters);
    connection.command(sender).await.map_err(at(Step::Sender))?;
    let recipient = Rcpt::new(to.clone(), Vec::new());
    connection
        .command(recipient)
        .await
        .map_err(at(Step::Recipient))?;
    connection.command(Data).await.map_err(at(Step::Text))?;
    connection.message(mail).await.map_err(at(Step::Text))?;
    Ok(())
}

fn credentials(url: &Url, settings: &Settings) -> Result<Option<Credentials>, String> {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let user = decode(url.username());

    let password = match (&settings.smtp_password_file, url.password()) {
        (Some(_), _) if user.is_empty() => {
            return Err("--smtp-password-file needs USER@ in --smtp-url".into());
        }
        (Some(path), _) => read_secret(path)?,
        (None, Some(password)) => decode(password),
        (None, None) => {
            if !user.is_empty() {
                tracing::warn!("--smtp-url has a user, but logs in only with --smtp-password-file");
            }
            return Ok(None);
        }
    };
    Ok(Some(Credentials::new(user, password)))
}

fn tls_parameters(host: &str, authority: Option<&Path>) -> Result<TlsParameters, String> {
    let mut builder = TlsParameters::builder(host.to_owned());
    if let Some(path) = authority {
        let invalid = |error: &dyn std::fmt::Display| format!("--smtp-ca: {error}");
        // lettre would take a file with no certificate in it.
        RootCertificates::new(Some(path)).map_err(|error| invalid(&error))?;
        let pem = std::fs::read(path).map_err(|error| invalid(&error))?;
        let roots = Certificate::from_pem(&pem).map_err(|error| invalid(&error))?;
        builder = builder
            .certificate_store(CertificateStore::None)
            .add_root_certificate(roots);
    }
    builder
        .build()
        .map_err(|error| format!("cannot set up TLS for --smtp-url: {error}"))
}
