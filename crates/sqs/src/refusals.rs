//! Which of SQS's errors each failure becomes.
//!
//! Whatever will pass by itself is a 503. SDKs try again on that, and Celery takes it for an empty
//! poll, whereas a 4xx stops its worker.

use quorate_auth::AuthError;
use quorate_auth::sigv4::SignatureError;
use quorate_service::{AccessKeyError, Error};
use quorate_state_machine::Refusal;

use crate::error::{Kind, SqsError};

/// The other crates' errors are clauses, and SQS's are sentences.
fn sentence(kind: Kind, clause: impl ToString) -> SqsError {
    let mut text = clause.to_string();
    if let Some(first) = text.get_mut(..1) {
        first.make_ascii_uppercase();
    }
    if !text.ends_with('.') {
        text.push('.');
    }
    SqsError::new(kind, text)
}

impl From<SignatureError> for SqsError {
    fn from(error: SignatureError) -> Self {
        AccessKeyError::from(error).into()
    }
}

impl From<AccessKeyError> for SqsError {
    fn from(error: AccessKeyError) -> Self {
        let kind = match error {
            AccessKeyError::Missing(_) => Kind::MissingAuthenticationToken,
            AccessKeyError::Incomplete(_) => Kind::IncompleteSignature,
            AccessKeyError::UnknownKey => Kind::InvalidClientTokenId,
            AccessKeyError::Mismatch(_) => Kind::SignatureDoesNotMatch,
            AccessKeyError::CannotCheck(_) => Kind::ServiceUnavailable,
        };
        sentence(kind, error)
    }
}

impl From<quorate_http::Error> for SqsError {
    fn from(error: quorate_http::Error) -> Self {
        use quorate_http::Error::*;
        match error {
            TooManyConnections | SlowBody | IncompleteBody(_) => {
                sentence(Kind::ServiceUnavailable, error)
            }
            BadBody(_) | TooLarge(_) => sentence(Kind::InvalidParameterValue, error),
            OtherSite(_) => sentence(Kind::AccessDenied, error),
            Service(error) => error.into(),
        }
    }
}

impl From<Error> for SqsError {
    fn from(error: Error) -> Self {
        let kind = match error {
            Error::Refused { refusal, queue } => return refused(refusal, &queue),
            Error::Queue(problem) => return problem.into(),

            Error::Invalid(_)
            | Error::InvalidName(_)
            | Error::EmptyProject
            | Error::IdempotencyKeyLength { .. }
            | Error::ChangeRefused(_) => Kind::InvalidParameterValue,

            Error::NoToken => Kind::MissingAuthenticationToken,
            Error::Token(AuthError::Invalid) => Kind::InvalidClientTokenId,
            Error::SignatureMismatch => Kind::SignatureDoesNotMatch,
            Error::Forbidden { .. } | Error::OutsideAccessRules | Error::NotInvited => {
                Kind::AccessDenied
            }
            Error::RateLimited { .. } => Kind::RequestThrottled,

            Error::Token(AuthError::CannotCheck(_))
            | Error::TooManyWaiters
            | Error::MissingKey
            | Error::MetricsUnwritten(_)
            | Error::ConfirmationUnsent(_)
            | Error::Unavailable(_) => Kind::ServiceUnavailable,
        };
        sentence(kind, error)
    }
}

fn refused(refusal: Refusal, queue: &str) -> SqsError {
    let over_limit = |problem: String| SqsError::new(Kind::OverLimit, problem);
    let unavailable = |problem: &str| SqsError::new(Kind::ServiceUnavailable, problem);
    match refusal {
        Refusal::NoSuchQueue => SqsError::no_such_queue(),
        Refusal::NoDeduplicationId => SqsError::invalid(
            "The queue should either have ContentBasedDeduplication enabled or \
             MessageDeduplicationId provided explicitly",
        ),
        Refusal::PurgedRecently => SqsError::new(
            Kind::PurgeQueueInProgress,
            format!("Only one PurgeQueue operation on {queue} is allowed every 60 seconds."),
        ),
        Refusal::MoveTaskRunning => SqsError::invalid(format!(
            "The queue {queue} already has a running message move task."
        )),
        Refusal::NoSuchMoveTask => SqsError::new(
            Kind::ResourceNotFound,
            "The task does not exist, or is no longer running.",
        ),

        Refusal::PostTooLarge { bytes, bytes_max } => SqsError::invalid(format!(
            "The messages take {bytes} bytes, but the queue's _max_messages_post_size is \
             {bytes_max}."
        )),
        Refusal::MetadataTooLarge { bytes, bytes_max } => SqsError::invalid(format!(
            "The queue's metadata would have {bytes} bytes, but may have {bytes_max}."
        )),
        Refusal::TooManyNotifications { subscribers } => over_limit(format!(
            "The queue has {subscribers} subscribers, too many for a batch of this size."
        )),
        Refusal::TooManyQueues { queues_max } => over_limit(format!(
            "The project may have {queues_max} queues. Delete one first."
        )),
        Refusal::TooManyBytes {
            bytes_stored,
            bytes_max,
        } => over_limit(format!(
            "The project stores {bytes_stored} bytes, and this request would take it over its \
             limit of {bytes_max}."
        )),
        Refusal::KeptAnswersOverQuota {
            bytes_stored,
            bytes_max,
        } => unavailable(&format!(
            "The project has reached its limit of {bytes_max} bytes. Deduplication ids, attempt ids \
             and other kept answers take {bytes_stored}. Try again when some have run out."
        )),

        Refusal::QueueChanged => unavailable("Other requests keep changing the queue. Try again."),
        Refusal::DiskLow => unavailable("The disks are nearly full, so nothing was stored."),
        Refusal::MustEncrypt | Refusal::MissingKey => Error::MissingKey.into(),
        Refusal::TokenRevoked => Error::Token(AuthError::Invalid).into(),

        // No command of SQS is refused for these.
        Refusal::NoSuchClaim
        | Refusal::NoSuchSubscription
        | Refusal::NoSuchToken
        | Refusal::MessageClaimed(_)
        | Refusal::HeldByAnotherClaim(_)
        | Refusal::ClaimDoesNotHold(_)
        | Refusal::ExistsUnencrypted
        | Refusal::KeyReused
        | Refusal::SubscriberTaken
        | Refusal::NoSuchMetadataKey(_)
        | Refusal::NoDeadLetterQueue
        | Refusal::TooManyTokens
        | Refusal::TooManyLineages
        | Refusal::TooManySubscriptions { .. } => SqsError::invalid(format!(
            "The queue {queue} refused the request: {refusal:?}."
        )),
    }
}
