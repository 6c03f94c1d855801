//! The status and title of every failure. Clients match on Zaqar's titles, so those are kept.

use http::header::{CONNECTION, RETRY_AFTER};
use http::{HeaderValue, StatusCode};
use quorate_auth::AuthError;
use quorate_http::reply::Response;
use quorate_http::{too_large, without_quotations};
use quorate_service::{Error, excerpt};
use quorate_state_machine::{LINEAGES_MAX, NOTIFICATIONS_PER_POST_MAX, Refusal, TOKENS_MAX};
use serde::Serialize;

use crate::render::reply;

pub(crate) type ApiResult<T = Response> = Result<T, ApiError>;

#[derive(Debug, Serialize)]
pub(crate) struct ApiError {
    #[serde(skip)]
    pub status: StatusCode,
    /// First, because pyrax shows the first value.
    title: &'static str,
    description: String,
    /// Given with every 503.
    #[serde(skip_serializing_if = "Option::is_none")]
    may_have_happened: Option<bool>,
    #[serde(skip)]
    pub closes_connection: bool,
}

/// A 401, in the shape that Keystone's middleware gives it.
#[derive(Serialize)]
struct Unauthorized<'a> {
    error: UnauthorizedDetails<'a>,
}

#[derive(Serialize)]
struct UnauthorizedDetails<'a> {
    code: u16,
    message: &'a str,
    title: &'a str,
}

impl ApiError {
    pub fn new(status: StatusCode, title: &'static str, description: impl Into<String>) -> Self {
        Self {
            status,
            title,
            description: description.into(),
            may_have_happened: None,
            closes_connection: false,
        }
    }

    pub fn bad_request(title: &'static str, description: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, title, description)
    }

    /// A value is out of range, or there is too much of something. Even a body that is too large
    /// gets this, since python-zaqarclient would take a 413 for success.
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

    pub fn not_among(field: &str, value: &str, allowed: &[&str]) -> Self {
        let value = excerpt(value);
        let allowed = allowed.join(", ");
        Self::invalid(format!(
            "{field} has {value:?}, but may have only {allowed}"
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

    pub fn not_found(description: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, "Not found", description)
    }

    fn forbidden(description: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, "Not authorized", description)
    }

    fn over_quota(description: String) -> Self {
        Self::new(StatusCode::FORBIDDEN, "Quota exceeded", description)
    }

    fn conflict(description: impl Into<String>) -> Self {
        Self::new(StatusCode::CONFLICT, "Resource conflict", description)
    }

    fn unable_to_delete(status: StatusCode, description: String) -> Self {
        Self::new(status, "Unable to delete", description)
    }

    fn unavailable(description: impl Into<String>, may_have_happened: bool) -> Self {
        let title = "Service temporarily unavailable";
        Self {
            may_have_happened: Some(may_have_happened),
            ..Self::new(StatusCode::SERVICE_UNAVAILABLE, title, description)
        }
    }

    pub fn refused(refusal: Refusal, queue: &str) -> Self {
        match refusal {
            Refusal::NoSuchQueue => Self::not_found(format!("the queue {queue} does not exist")),
            Refusal::NoSuchClaim => Self::not_found(format!(
                "the queue {queue} has no such claim; it may have expired or been released"
            )),
            Refusal::NoSuchSubscription => Self::not_found(format!(
                "the queue {queue} has no such subscription; it may have expired"
            )),
            Refusal::NoSuchToken => Self::not_found("there is no token with this id"),

            Refusal::MessageClaimed(id) => Self::unable_to_delete(
                StatusCode::FORBIDDEN,
                format!(
                    "message {id} is claimed; give its claim's id as claim_id, or delete it by its \
                     receipt handle if SQS has it in flight"
                ),
            ),
            Refusal::HeldByAnotherClaim(id) => Self::unable_to_delete(
                StatusCode::FORBIDDEN,
                format!("message {id} is held by another claim than the one given"),
            ),
            Refusal::ClaimDoesNotHold(id) => Self::unable_to_delete(
                StatusCode::BAD_REQUEST,
                format!(
                    "the claim given does not hold message {id}; it may have expired, and another \
                     worker may take the message"
                ),
            ),

            Refusal::ExistsUnencrypted => Self::conflict(format!(
                "the queue {queue} exists and does not encrypt; PATCH its metadata"
            )),
            Refusal::KeyReused => {
                Self::conflict("the Idempotency-Key has been used for a different request")
            }
            Refusal::SubscriberTaken => {
                Self::conflict(format!("the queue {queue} already has this subscriber"))
            }
            Refusal::NoSuchMetadataKey(key) => {
                Self::conflict(format!("the metadata has no key {:?}", excerpt(&key)))
            }

            Refusal::NoDeadLetterQueue => Self::invalid(format!(
                "dead_letter is true, but the queue {queue} has no _dead_letter_queue other than \
                 itself; the claim is unchanged"
            )),
            Refusal::PostTooLarge { bytes, bytes_max } => {
                let problem = too_large("the post", bytes, bytes_max, true);
                Self::invalid(problem + " that the queue's _max_messages_post_size sets")
            }
            Refusal::MetadataTooLarge { bytes, bytes_max } => {
                Self::invalid(too_large("the patched metadata", bytes, bytes_max, true))
            }
            Refusal::TooManyNotifications { subscribers } => Self::invalid(format!(
                "with {subscribers} subscribers, a post may have 1 to {} messages",
                NOTIFICATIONS_PER_POST_MAX / subscribers
            )),

            Refusal::TooManyTokens => Self::over_quota(format!(
                "a cluster has at most {TOKENS_MAX} tokens; revoke one first"
            )),
            Refusal::TooManyLineages => Self::over_quota(format!(
                "a cluster keeps track of at most {LINEAGES_MAX} tokens, with the revoked ones \
                 whose URLs or tokens still work; revoke some with cascade=true first"
            )),
            Refusal::TooManyQueues { queues_max } => Self::over_quota(format!(
                "the project may have {queues_max} queues; delete one first"
            )),
            Refusal::TooManySubscriptions { count_max } => Self::over_quota(format!(
                "a queue may have {count_max} subscriptions; delete one first"
            )),
            Refusal::TooManyBytes {
                bytes_stored,
                bytes_max,
            } => Self::over_quota(format!(
                "the project stores {bytes_stored} bytes, and this request would take it over its \
                 limit of {bytes_max}"
            )),
            Refusal::KeptAnswersOverQuota {
                bytes_stored,
                bytes_max,
            } => Self::over_quota(format!(
                "the project's kept answers take {bytes_stored} bytes, over its limit of \
                 {bytes_max}, so none is kept for a message that was claimed before; wait until \
                 they run out, or claim without Idempotency-Key"
            )),

            Refusal::DiskLow => {
                Self::unavailable("the disks are nearly full, so nothing was stored", false)
            }
            // No route sends a command that is refused so.
            Refusal::QueueChanged
            | Refusal::PurgedRecently
            | Refusal::NoDeduplicationId
            | Refusal::MoveTaskRunning
            | Refusal::NoSuchMoveTask => {
                Self::conflict(format!("the queue {queue} refused the request"))
            }
            Refusal::MustEncrypt | Refusal::MissingKey => Error::MissingKey.into(),
            Refusal::TokenRevoked => Error::Token(AuthError::Invalid).into(),
        }
    }

    /// The description of a client's mistake can quote its request, so the log gets the title.
    pub fn for_log(&self) -> &str {
        if self.status.is_server_error() {
            &self.description
        } else {
            self.title
        }
    }

    /// What [`for_log`](Self::for_log) leaves out, as far as that is safe.
    pub fn cause_for_log(&self) -> Option<String> {
        let is_refusal = self.status.is_client_error();
        is_refusal.then(|| without_quotations(&self.description))
    }

    pub fn to_response(&self) -> Response {
        if self.status == StatusCode::UNAUTHORIZED {
            let error = UnauthorizedDetails {
                code: self.status.as_u16(),
                message: &self.description,
                title: self.title,
            };
            return reply::json(self.status, &Unauthorized { error });
        }

        let mut response = reply::json(self.status, self);
        let headers = response.headers_mut();
        if let StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE = self.status {
            headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        if self.closes_connection {
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(problem) => Self::invalid(problem),
            Error::Queue(problem) => Self::invalid(problem.to_string()),
            Error::InvalidName(problem) => {
                Self::bad_request("Invalid queue identification", problem)
            }
            Error::EmptyProject => Self::bad_request(
                "Project-Id Missing",
                "the project id is empty; name a project or leave X-Project-Id out",
            ),
            Error::IdempotencyKeyLength { bytes, bytes_max } => Self::invalid(format!(
                "Idempotency-Key has {bytes} bytes, but may have 1 to {bytes_max}"
            )),

            Error::NoToken => {
                Self::unauthorized("send a token as X-Auth-Token or as Authorization: Bearer")
            }
            Error::Token(AuthError::Invalid) | Error::OutsideAccessRules => {
                Self::unauthorized(error.to_string())
            }
            // Every mismatch is 404, as in Zaqar.
            Error::SignatureMismatch => Self::not_found(error.to_string()),
            Error::Forbidden { .. } => Self::forbidden(error.to_string()),
            Error::NotInvited => Self::forbidden(error.to_string()),
            Error::RateLimited { .. } => Self::new(
                StatusCode::TOO_MANY_REQUESTS,
                "Too many requests",
                error.to_string(),
            ),

            Error::Refused { refusal, queue } => Self::refused(refusal, &queue),
            Error::ChangeRefused(reason) => Self::conflict(reason),

            Error::Token(AuthError::CannotCheck(_))
            | Error::TooManyWaiters
            | Error::MissingKey
            | Error::MetricsUnwritten(_) => Self::unavailable(error.to_string(), false),
            Error::ConfirmationUnsent(_) => Self::unavailable(error.to_string(), true),
            Error::Unavailable(cause) => {
                Self::unavailable(cause.to_string(), cause.may_have_happened())
            }
        }
    }
}

impl From<quorate_http::Error> for ApiError {
    fn from(error: quorate_http::Error) -> Self {
        use quorate_http::Error::*;
        match error {
            TooManyConnections | SlowBody => Self::unavailable(error.to_string(), false),
            IncompleteBody(problem) | BadBody(problem) => Self::invalid_body(problem),
            TooLarge(problem) => Self::invalid(problem),
            OtherSite(problem) => Self::forbidden(problem),
            Service(error) => error.into(),
        }
    }
}
