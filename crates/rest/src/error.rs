//! Every way in which a request is refused. Clients match on Zaqar's titles, so those are kept.

use std::fmt::Display;
use std::ops::RangeInclusive;

use http::header::RETRY_AFTER;
use http::{HeaderName, HeaderValue, StatusCode};
use quorate_auth::AuthError;
use quorate_cluster::Unavailable;
use quorate_state_machine::{NOTIFICATIONS_PER_POST_MAX, Outcome, Refusal, TOKENS_MAX};
use serde::Serialize;

use crate::reply::{self, Response};
use crate::routes::Version;

pub(crate) type ApiResult<T = Response> = Result<T, ApiError>;

#[derive(Debug, Serialize)]
pub(crate) struct ApiError {
    #[serde(skip)]
    pub status: StatusCode,
    /// First, because pyrax shows the first value.
    pub title: &'static str,
    pub description: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    may_have_happened: Option<bool>,
    #[serde(skip)]
    headers: Vec<(HeaderName, HeaderValue)>,
}

/// A client's text, cut short enough to be repeated to it.
pub(crate) fn excerpt(text: &str) -> String {
    const CHARS_MAX: usize = 80;
    match text.char_indices().nth(CHARS_MAX) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

pub(crate) fn not_in_range(
    field: impl Display,
    value: &str,
    range: &RangeInclusive<u32>,
) -> String {
    format!(
        "{field} is {}, but must be a whole number from {} to {}",
        excerpt(value),
        range.start(),
        range.end()
    )
}

impl ApiError {
    pub fn new(status: StatusCode, title: &'static str, description: impl Into<String>) -> Self {
        Self {
            status,
            title,
            description: description.into(),
            may_have_happened: None,
            headers: Vec::new(),
        }
    }

    pub fn bad_request(title: &'static str, description: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, title, description)
    }

    /// A value is out of range, or there is too much of something.
    pub fn invalid(description: impl Into<String>) -> Self {
        Self::bad_request("Invalid API request", description)
    }

    pub fn invalid_body(description: impl Into<String>) -> Self {
        Self::bad_request("Invalid request body", description)
    }

    /// `example` shows the client what to send.
    pub fn no_body(example: &str) -> Self {
        Self::invalid_body(format!(
            "the request has no body; send JSON such as {example}"
        ))
    }

    pub fn invalid_parameter(description: impl Into<String>) -> Self {
        Self::bad_request("Invalid parameter", description)
    }

    pub fn missing_parameter(description: impl Into<String>) -> Self {
        Self::bad_request("Missing parameter", description)
    }

    pub fn unauthorized(description: impl Into<String>) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "Unauthorized", description)
    }

    pub fn forbidden(description: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, "Not authorized", description)
    }

    pub fn too_many_requests(per_second: u32) -> Self {
        let problem =
            format!("the project may make {per_second} requests a second; nothing was changed");
        Self::new(StatusCode::TOO_MANY_REQUESTS, "Too many requests", problem)
            .with_header(RETRY_AFTER, HeaderValue::from_static("1"))
    }

    pub fn missing_key() -> Self {
        Self::unavailable(
            "the queue needs an encryption key that this node lacks; see --encryption-key-file",
            false,
        )
    }

    pub fn not_found(description: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, "Not found", description)
    }

    pub fn conflict(description: impl Into<String>) -> Self {
        Self::new(StatusCode::CONFLICT, "Resource conflict", description)
    }

    /// 400 and not 413, which python-zaqarclient would take for success.
    pub fn too_large(what: &str, bytes: u64, bytes_max: u64, is_exact: bool) -> Self {
        let (at_least, over) = (if is_exact { "" } else { "at least " }, bytes - bytes_max);
        Self::invalid(format!(
            "{what} is {at_least}{bytes} bytes, {at_least}{over} bytes over the limit of {bytes_max}"
        ))
    }

    pub fn unavailable(description: impl Into<String>, may_have_happened: bool) -> Self {
        let error = Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "Service temporarily unavailable",
            description,
        );
        Self {
            may_have_happened: Some(may_have_happened),
            ..error
        }
        .with_header(RETRY_AFTER, HeaderValue::from_static("1"))
    }

    pub fn with_header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.push((name, value));
        self
    }

    pub fn refused(refusal: Refusal, version: Version, queue: &str) -> Self {
        let unable_to_delete =
            |status, description| Self::new(status, "Unable to delete", description);
        let over_quota =
            |description| Self::new(StatusCode::FORBIDDEN, "Quota exceeded", description);
        match refusal {
            Refusal::TokenRevoked => Unavailable::TokenRevoked.into(),
            Refusal::NoSuchToken => Self::not_found("there is no token with this id"),
            Refusal::TooManyTokens => over_quota(format!(
                "a cluster has at most {TOKENS_MAX} tokens; revoke one first"
            )),
            Refusal::TooManyQueues { queues_max } => over_quota(format!(
                "the project may have {queues_max} queues; delete one first"
            )),
            Refusal::TooManyBytes {
                bytes_stored,
                bytes_max,
            } => over_quota(format!(
                "the project stores {bytes_stored} bytes, and this request would take it over its limit of {bytes_max}"
            )),
            Refusal::KeptAnswersOverQuota {
                bytes_stored,
                bytes_max,
            } => over_quota(format!(
                "the project's kept answers take {bytes_stored} bytes, over its limit of {bytes_max}, so none is kept \
                 for a message that was claimed before; wait until they run out, or claim without Idempotency-Key"
            )),
            Refusal::DiskLow => {
                Self::unavailable("the disks are nearly full, so nothing was stored", false)
            }
            Refusal::ExistsUnencrypted => Self::conflict(format!(
                "the queue {queue} exists and does not encrypt; PATCH its metadata"
            )),
            Refusal::KeyReused => {
                Self::conflict("the Idempotency-Key has been used for a different request")
            }
            Refusal::NoSuchSubscription => Self::not_found(format!(
                "the queue {queue} has no such subscription; it may have expired"
            )),
            Refusal::SubscriberTaken => {
                Self::conflict(format!("the queue {queue} already has this subscriber"))
            }
            Refusal::TooManySubscriptions { count_max } => over_quota(format!(
                "a queue may have {count_max} subscriptions; delete one first"
            )),
            Refusal::TooManyNotifications { subscribers } => Self::invalid(format!(
                "with {subscribers} subscribers, a post may have 1 to {} messages",
                NOTIFICATIONS_PER_POST_MAX / subscribers
            )),
            Refusal::MustEncrypt | Refusal::MissingKey => Self::missing_key(),
            Refusal::NoSuchQueue => Self::not_found(format!("the queue {queue} does not exist")),
            Refusal::NoSuchClaim => Self::not_found(format!(
                "the queue {queue} has no such claim; it may have expired or been released"
            )),
            Refusal::MessageClaimed(id) => unable_to_delete(
                StatusCode::FORBIDDEN,
                format!("message {id} is claimed; give its claim's id as claim_id"),
            ),
            Refusal::HeldByAnotherClaim(id) => unable_to_delete(
                StatusCode::FORBIDDEN,
                format!("message {id} is held by another claim than the one given"),
            ),
            Refusal::ClaimDoesNotHold(id) => unable_to_delete(
                if version == Version::V1 {
                    StatusCode::FORBIDDEN
                } else {
                    StatusCode::BAD_REQUEST
                },
                format!(
                    "the claim given does not hold message {id}; it may have expired, and another worker may take the message"
                ),
            ),
            Refusal::PostTooLarge { bytes, bytes_max } => {
                let mut error = Self::too_large("the post", bytes, bytes_max, true);
                error
                    .description
                    .push_str(" that the queue's _max_messages_post_size sets");
                error
            }
            Refusal::MetadataTooLarge { bytes, bytes_max } => {
                Self::too_large("the patched metadata", bytes, bytes_max, true)
            }
            Refusal::NoSuchMetadataKey(key) => {
                Self::conflict(format!("the metadata has no key {:?}", excerpt(&key)))
            }
        }
    }

    /// For an outcome that a command cannot have.
    pub fn unexpected(outcome: &Outcome) -> Self {
        tracing::error!(kind = ?std::mem::discriminant(outcome), "a command had an outcome of the wrong kind");
        Unavailable::OutcomeUnknown.into()
    }

    pub fn to_response(&self) -> Response {
        let mut response = match self.status {
            // The shape that Keystone's middleware gives it.
            StatusCode::UNAUTHORIZED => reply::json(
                self.status,
                &serde_json::json!({"error": {"code": 401, "title": self.title, "message": self.description}}),
            ),
            _ => reply::json(self.status, self),
        };
        response.headers_mut().extend(self.headers.iter().cloned());
        response
    }
}

impl From<Unavailable> for ApiError {
    fn from(cause: Unavailable) -> Self {
        match cause {
            Unavailable::TokenRevoked => AuthError::Invalid.into(),
            _ => Self::unavailable(cause.to_string(), cause.may_have_happened()),
        }
    }
}

impl From<AuthError> for ApiError {
    fn from(cause: AuthError) -> Self {
        match cause {
            AuthError::Invalid => Self::unauthorized(cause.to_string()),
            AuthError::CannotCheck(_) => Self::unavailable(cause.to_string(), false),
        }
    }
}
