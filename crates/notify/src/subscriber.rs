//! A subscription's address and options. They are checked when it is made, by the same code that
//! uses them.

use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue};
use lettre::message::Mailbox;
use quorate_client::Url;
use serde_json::Value;

use crate::text::Template;
use crate::{RETRY_POLICY, RetryPolicy};

const ADDRESS_BYTES_MAX: usize = 2048;
const HEADERS_MAX: usize = 64;

pub enum Address {
    Webhook {
        origin: Url,
        target: String,
        needs_trust: bool,
    },
    Mail {
        to: Mailbox,
        subject: Option<String>,
    },
}

impl Address {
    pub fn parse(text: &str) -> Result<Self, String> {
        let invalid = |wanted: &str| {
            format!(
                "subscriber is {:?}, but must be {wanted}",
                format!("{text:.80}")
            )
        };
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        match scheme.to_ascii_lowercase().as_str() {
            _ if text.len() > ADDRESS_BYTES_MAX => {
                Err(invalid(&format!("at most {ADDRESS_BYTES_MAX} bytes long")))
            }
            "mailto" => {
                let (to, query) = rest.split_once('?').unwrap_or((rest, ""));
                let subject = form_urlencoded::parse(query.as_bytes())
                    .find(|(name, _)| name == "subject")
                    .map(|(_, text)| text.into_owned());
                Ok(Self::Mail {
                    to: to
                        .parse()
                        .map_err(|_| invalid("one mail address after mailto:"))?,
                    subject,
                })
            }
            scheme @ ("http" | "https" | "trust+http" | "trust+https") => {
                let split = Url::split(&format!("{}:{rest}", scheme.trim_start_matches("trust+")));
                let (origin, target) =
                    split.ok_or_else(|| invalid("a URL with a host and no user name"))?;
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

    pub fn needs_trust(&self) -> bool {
        matches!(
            self,
            Self::Webhook {
                needs_trust: true,
                ..
            }
        )
    }
}

/// The options that have an effect. Any others are the subscriber's own notes.
#[derive(Default)]
pub struct Options {
    pub(crate) post_headers: HeaderMap,
    pub(crate) post_data: Option<Template>,
    pub(crate) subject: Option<String>,
    pub(crate) from: Option<Mailbox>,
    pub(crate) retry_policy: Option<RetryPolicy>,
}

impl Options {
    /// No error quotes a header or the data, which often hold a secret.
    pub fn parse(options: &Value) -> Result<Self, String> {
        let given = |key: &str| options.get(key).filter(|value| !value.is_null());
        let text = |key| {
            given(key)
                .map(|value| {
                    value
                        .as_str()
                        .map(str::to_owned)
                        .ok_or(format!("options.{key} must be a string"))
                })
                .transpose()
        };
        Ok(Self {
            post_headers: given("post_headers")
                .map(parse_headers)
                .transpose()?
                .unwrap_or_default(),
            post_data: text("post_data")?.as_deref().map(Template::parse),
            subject: text("subject")?,
            from: text("from")?
                .map(|from| {
                    from.parse()
                        .map_err(|_| "options.from must be a mail address")
                })
                .transpose()?,
            retry_policy: given(RETRY_POLICY).map(RetryPolicy::parse).transpose()?,
        })
    }

    /// Refuses a `post_data` that could not be sent with the largest message.
    pub fn check_template(&self, post_bytes_max: usize) -> Result<(), String> {
        self.post_data
            .as_ref()
            .map_or(Ok(()), |template| template.check(post_bytes_max))
    }
}

fn parse_headers(headers: &Value) -> Result<HeaderMap, String> {
    let headers = headers
        .as_object()
        .filter(|headers| headers.len() <= HEADERS_MAX);
    let headers = headers.ok_or_else(|| {
        format!("options.post_headers must be an object of at most {HEADERS_MAX} strings")
    })?;
    let parse = |(name, value): (&String, &Value)| {
        let header = HeaderName::try_from(name).ok().zip(
            value
                .as_str()
                .and_then(|text| HeaderValue::from_str(text).ok()),
        );
        // These say where a request goes and where it ends.
        let header = header.filter(|(name, _)| {
            ![
                HOST,
                CONTENT_LENGTH,
                TRANSFER_ENCODING,
                CONNECTION,
                UPGRADE,
                TE,
            ]
            .contains(name)
        });
        header.ok_or_else(|| {
            format!(
                "options.post_headers cannot send {:?} with that value",
                format!("{name:.40}")
            )
        })
    };
    headers.iter().map(parse).collect()
}
