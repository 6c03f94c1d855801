//! A subscription's address and options. They are checked when it is made, by the same code that
//! uses them.

use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue};
use lettre::message::Mailbox;
use quorate_client::Url;
use serde_json::{Map, Value};

use crate::retry::{RETRY_POLICY, RetryPolicy};
use crate::signature::Secret;
use crate::text::Template;

const ADDRESS_BYTES_MAX: usize = 2048;
const HEADERS_MAX: usize = 64;
/// These say where a request goes and where it ends, so a subscription may not set them.
const RESERVED_HEADERS: [HeaderName; 6] = [
    HOST,
    CONTENT_LENGTH,
    TRANSFER_ENCODING,
    CONNECTION,
    UPGRADE,
    TE,
];
/// Each try gets these from the server.
const WEBHOOK_HEADERS: [&str; 3] = ["webhook-id", "webhook-timestamp", "webhook-signature"];
const SECRET: &str = "secret";

/// Where a subscription's notifications go.
pub enum Address {
    Webhook {
        origin: Url,
        /// The path and the query.
        target: String,
        /// Whether each request carries a token from a Keystone trust.
        needs_trust: bool,
    },
    Mail {
        to: Mailbox,
        subject: Option<String>,
    },
}

impl Address {
    /// An error is a sentence for the user.
    pub fn parse(text: &str) -> Result<Self, String> {
        let invalid = |wanted: &str| {
            let excerpt = format!("{text:.80}");
            format!("subscriber is {excerpt:?}, but must be {wanted}")
        };
        if text.len() > ADDRESS_BYTES_MAX {
            return Err(invalid(&format!("at most {ADDRESS_BYTES_MAX} bytes long")));
        }

        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        match scheme.to_ascii_lowercase().as_str() {
            "mailto" => {
                let (to, query) = rest.split_once('?').unwrap_or((rest, ""));
                let to = to
                    .parse()
                    .map_err(|_| invalid("one mail address after mailto:"))?;
                let subject = form_urlencoded::parse(query.as_bytes())
                    .find(|(name, _)| name == "subject")
                    .map(|(_, text)| text.into_owned());
                Ok(Self::Mail { to, subject })
            }
            scheme @ ("http" | "https" | "trust+http" | "trust+https") => {
                let url = format!("{}:{rest}", scheme.trim_start_matches("trust+"));
                let (origin, target) = Url::split(&url)
                    .ok_or_else(|| invalid("a URL with a host and no user name"))?;
                Ok(Self::Webhook {
                    origin,
                    target,
                    needs_trust: scheme.starts_with("trust+"),
                })
            }
            _ => Err(invalid(
                "a URL of the scheme http, https, trust+http, trust+https or mailto",
            )),
        }
    }

    pub fn is_mail(&self) -> bool {
        matches!(self, Self::Mail { .. })
    }

    /// Whether a Keystone trust must be made for it.
    pub fn needs_trust(&self) -> bool {
        match self {
            Self::Webhook { needs_trust, .. } => *needs_trust,
            Self::Mail { .. } => false,
        }
    }
}

/// The options that have an effect. Any others are the subscriber's own notes.
#[derive(Default)]
pub struct Options {
    pub(crate) post_headers: HeaderMap,
    pub(crate) post_data: Option<Template>,
    pub(crate) secret: Option<Secret>,
    pub(crate) subject: Option<String>,
    pub(crate) from: Option<Mailbox>,
    pub(crate) retry_policy: Option<RetryPolicy>,
}

impl Options {
    /// No error quotes a header or the data, which often hold a secret.
    pub fn parse(options: &Value) -> Result<Self, String> {
        let parsed = Self::parse_stored(options)?;

        if let Some(secret) = options.get(SECRET).filter(|secret| !secret.is_null()) {
            Secret::parse(secret.as_str().unwrap_or_default())?;
        }
        let is_set = |name: &&str| parsed.post_headers.contains_key(*name);
        if let Some(name) = WEBHOOK_HEADERS.into_iter().find(is_set) {
            return Err(format!(
                "options.post_headers cannot send {name}, which the server sets"
            ));
        }
        Ok(parsed)
    }

    /// Takes all that release 0.1.0 stored. To that, `secret` was a note like any other.
    pub(crate) fn parse_stored(options: &Value) -> Result<Self, String> {
        let given = |key: &str| options.get(key).filter(|value| !value.is_null());
        let text = |key| match given(key) {
            None => Ok(None),
            Some(Value::String(text)) => Ok(Some(text.as_str())),
            Some(_) => Err(format!("options.{key} must be a string")),
        };

        let post_headers = given("post_headers").map(parse_headers).transpose()?;
        let post_data = text("post_data")?.map(Template::parse);
        let subject = text("subject")?.map(str::to_owned);
        let from = text("from")?.map(str::parse).transpose();
        let from = from.map_err(|_| "options.from must be a mail address")?;
        let retry_policy = given(RETRY_POLICY).map(RetryPolicy::parse).transpose()?;

        Ok(Self {
            post_headers: post_headers.unwrap_or_default(),
            post_data,
            secret: options.get(SECRET).and_then(usable_secret),
            subject,
            from,
            retry_policy,
        })
    }

    /// Whether webhooks are signed.
    pub fn has_secret(&self) -> bool {
        self.secret.is_some()
    }

    /// Whoever may read a subscription must not be able to forge its webhooks. What stands in for
    /// the secret is no valid one, so options that are sent back as read cannot end the signing.
    pub fn hide_secret(options: &mut Map<String, Value>) {
        if let Some(secret) = options.get_mut(SECRET)
            && usable_secret(secret).is_some()
        {
            *secret = "(hidden)".into();
        }
    }

    /// Refuses a `post_data` that could not be sent with the largest message.
    pub fn check_template(&self, post_bytes_max: usize) -> Result<(), String> {
        self.post_data
            .as_ref()
            .map_or(Ok(()), |template| template.check(post_bytes_max))
    }
}

fn usable_secret(value: &Value) -> Option<Secret> {
    Secret::parse(value.as_str()?).ok()
}

fn parse_headers(headers: &Value) -> Result<HeaderMap, String> {
    let headers = headers
        .as_object()
        .filter(|headers| headers.len() <= HEADERS_MAX);
    let headers = headers.ok_or_else(|| {
        format!("options.post_headers must be an object of at most {HEADERS_MAX} strings")
    })?;

    let parse = |(name, value): (&String, &Value)| {
        parse_header(name, value).ok_or_else(|| {
            let excerpt = format!("{name:.40}");
            format!("options.post_headers cannot send {excerpt:?} with that value")
        })
    };
    headers.iter().map(parse).collect()
}

fn parse_header(name: &str, value: &Value) -> Option<(HeaderName, HeaderValue)> {
    let name = HeaderName::try_from(name).ok()?;
    let value = HeaderValue::from_str(value.as_str()?).ok()?;
    (!RESERVED_HEADERS.contains(&name)).then_some((name, value))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn stored_options_that_would_now_be_refused_keep_their_effect() {
        for mut options in [
            json!({"secret": "a note", "post_headers": {"x-tag": "blue"}}),
            json!({"secret": 7, "post_headers": {"x-tag": "blue"}}),
            json!({"post_headers": {"x-tag": "blue", "Webhook-Id": "mine"}}),
        ] {
            assert!(Options::parse(&options).is_err());
            let stored = Options::parse_stored(&options).unwrap();
            assert_eq!(stored.post_headers["x-tag"], "blue");
            assert!(!stored.has_secret());

            let before = options.clone();
            Options::hide_secret(options.as_object_mut().unwrap());
            assert_eq!(options, before);
        }
    }
}
