//! What comes of a request.

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use serde::Deserialize;

#[derive(Debug, Clone)]
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    #[error("cannot connect to {url}: {cause}")]
    NotSent { url: String, cause: String },
    #[error("no reply from {url}, so the request may or may not have had its effect: {cause}")]
    NoReply { url: String, cause: String },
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

    pub fn may_have_happened(&self) -> bool {
        matches!(
            self,
            Self::NoReply { .. }
                | Self::BadReply(_)
                | Self::Refused {
                    may_have_happened: true,
                    ..
                }
        )
    }

    pub fn status(&self) -> Option<StatusCode> {
        if let Self::Refused { status, .. } = self {
            Some(*status)
        } else {
            None
        }
    }
}

impl Reply {
    pub fn parse<'a, T: Deserialize<'a>>(&'a self) -> Result<T, Error> {
        serde_json::from_slice(&self.body).map_err(|error| Error::BadReply(error.to_string()))
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// A status from 400 up is an error.
    pub fn into_success(self) -> Result<Self, Error> {
        if self.status.as_u16() < 400 {
            Ok(self)
        } else {
            Err(self.into_error())
        }
    }

    pub(crate) fn into_error(self) -> Error {
        let body: serde_json::Value = self.parse().unwrap_or_default();
        let description = body["description"]
            .as_str()
            .or(body["error"]["message"].as_str());
        Error::Refused {
            status: self.status,
            // It goes to a terminal, and may quote whatever was sent.
            description: description
                .unwrap_or("the request failed")
                .replace(char::is_control, " "),
            // A proxy's 5xx does not say.
            may_have_happened: body["may_have_happened"]
                .as_bool()
                .unwrap_or(self.status.is_server_error()),
        }
    }
}
