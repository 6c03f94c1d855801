//! What comes of a request.

use bytes::Bytes;
use http::header::{CONTENT_TYPE, LOCATION};
use http::{HeaderMap, StatusCode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::url::Url;

/// A reply of any status, with its whole body.
#[derive(Debug, Clone)]
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// Why a request failed, and what is known of its effect.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// There was no connection, so the request had no effect.
    #[error("cannot connect to {url}: {cause}")]
    NotSent { url: String, cause: String },
    /// The request may have been written, and no whole reply came.
    #[error("no reply from {url}: {cause}")]
    NoReply { url: String, cause: String },
    /// The server answered with an error.
    #[error("{description} ({status})")]
    Refused {
        status: StatusCode,
        description: String,
        may_have_happened: bool,
    },
    #[error("the reply is not what a Quorate node would send: {0}")]
    BadReply(String),
    #[error("{0:?} cannot be part of a URL")]
    BadPath(String),
}

impl Error {
    pub(crate) fn not_sent(url: &Url, cause: impl ToString) -> Self {
        Self::NotSent {
            url: url.to_string(),
            cause: cause.to_string(),
        }
    }

    pub(crate) fn no_reply(url: &Url, cause: impl ToString) -> Self {
        Self::NoReply {
            url: url.to_string(),
            cause: cause.to_string(),
        }
    }

    /// Adds `remark` to what the error says of a connection or of a refusal.
    pub(crate) fn with_remark(mut self, remark: &str) -> Self {
        if let Self::NotSent { cause: text, .. }
        | Self::NoReply { cause: text, .. }
        | Self::Refused {
            description: text, ..
        } = &mut self
        {
            *text = format!("{}; {remark}", text.trim_end_matches('.'));
        }
        self
    }

    /// The last error of a write whose outcome `doubt`, this error or an earlier one, left open.
    pub(crate) fn in_doubt_since(self, doubt: Self) -> Self {
        match self {
            Self::Refused {
                status,
                mut description,
                may_have_happened,
            } => {
                if !may_have_happened {
                    description += "; an earlier try may have had its effect";
                } else if !description.contains(" may ") {
                    description += "; it may have had its effect";
                }
                Self::Refused {
                    status,
                    description,
                    may_have_happened: true,
                }
            }
            Self::NotSent { .. } | Self::BadPath(_) => doubt.clone().in_doubt_since(doubt),
            Self::NoReply { .. } | Self::BadReply(_) => self,
        }
    }

    /// Whether another node, or the same one later, may do better.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::NotSent { .. } | Self::NoReply { .. } => true,
            Self::Refused { status, .. } => {
                status.is_server_error() || *status == StatusCode::TOO_MANY_REQUESTS
            }
            Self::BadReply(_) | Self::BadPath(_) => false,
        }
    }

    /// Whether the request may have had its effect all the same.
    pub fn may_have_happened(&self) -> bool {
        match self {
            Self::NoReply { .. } | Self::BadReply(_) => true,
            Self::Refused {
                may_have_happened, ..
            } => *may_have_happened,
            Self::NotSent { .. } | Self::BadPath(_) => false,
        }
    }

    /// The status of a refusal.
    pub fn status(&self) -> Option<StatusCode> {
        match self {
            Self::Refused { status, .. } => Some(*status),
            _ => None,
        }
    }
}

impl Reply {
    /// Reads the body as JSON.
    pub fn parse<'a, T: Deserialize<'a>>(&'a self) -> Result<T, Error> {
        serde_json::from_slice(&self.body).map_err(|error| Error::BadReply(error.to_string()))
    }

    /// `None` if the header is missing or is not ASCII.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// A redirect, or a status from 400 up, is an error. 300 is not: it lists the API's versions.
    pub fn into_success(self) -> Result<Self, Error> {
        if self.status <= StatusCode::MULTIPLE_CHOICES {
            Ok(self)
        } else {
            Err(self.into_error())
        }
    }

    /// A success has one of these statuses, and JSON if it has a body. With 200 it must have one.
    pub fn into_expected(self, statuses: &[StatusCode]) -> Result<Self, Error> {
        let is_body_right = match self.body.trim_ascii_start().first() {
            Some(first) => matches!(first, b'{' | b'['),
            None => self.status != StatusCode::OK,
        };
        if statuses.contains(&self.status) && is_body_right {
            Ok(self)
        } else {
            Err(self.into_error())
        }
    }

    pub(crate) fn into_error(self) -> Error {
        if self.status.is_redirection() {
            return self.redirect_error();
        }
        if self.status < StatusCode::BAD_REQUEST {
            return unexpected(self.status, &self.headers);
        }

        let body: ErrorBody = self.parse().unwrap_or_default();
        let description = body
            .description
            .or(body.message)
            .or(body.error.map(|error| error.message))
            .unwrap_or_else(|| "the request failed".into());

        Error::Refused {
            status: self.status,
            // It goes to a terminal, and may quote whatever was sent.
            description: description.replace(char::is_control, " "),
            // A proxy's 5xx does not say.
            may_have_happened: body
                .may_have_happened
                .unwrap_or(self.status.is_server_error()),
        }
    }

    fn redirect_error(&self) -> Error {
        let description = match self.headers.get(LOCATION) {
            Some(location) => {
                let location = String::from_utf8_lossy(location.as_bytes());
                format!("the reply is a redirect to {location}, which is not followed")
            }
            None => "the reply is a redirect with no Location".into(),
        };
        Error::Refused {
            status: self.status,
            description: description.replace(char::is_control, " "),
            // The others say that the request belongs elsewhere. This one says where its result is.
            may_have_happened: self.status == StatusCode::SEE_OTHER,
        }
    }
}

/// For a reply that claims success, but not as a node does.
pub(crate) fn unexpected(status: StatusCode, headers: &HeaderMap) -> Error {
    let content_type = headers.get(CONTENT_TYPE);
    let content = match content_type.and_then(|value| value.to_str().ok()) {
        Some(content_type) => format!(" with {content_type}"),
        None => String::new(),
    };
    Error::BadReply(format!(
        "{status}{content}; check the URL, and any proxy on the way"
    ))
}

/// The body of an error. It may come from a proxy, so any field may be missing or of another type.
#[derive(Default, Deserialize)]
#[serde(default)]
struct ErrorBody {
    #[serde(deserialize_with = "or_none")]
    description: Option<String>,
    /// SQS's name for the description.
    #[serde(deserialize_with = "or_none")]
    message: Option<String>,
    #[serde(deserialize_with = "or_none")]
    error: Option<KeystoneError>,
    #[serde(deserialize_with = "or_none")]
    may_have_happened: Option<bool>,
}

/// The form of Keystone's errors, in which a node too refuses a token.
#[derive(Deserialize)]
struct KeystoneError {
    message: String,
}

fn or_none<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    field: D,
) -> Result<Option<T>, D::Error> {
    let json = <&RawValue>::deserialize(field)?;
    Ok(serde_json::from_str(json.get()).ok())
}
