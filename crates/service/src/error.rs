//! Why an operation failed. A protocol turns each case into its own status and code.

use std::fmt::Display;
use std::ops::RangeInclusive;

use quorate_auth::{AuthError, Permission, Role};
use quorate_cluster::Unavailable;
use quorate_state_machine::{Outcome, Refusal};

use crate::queue_problem::QueueProblem;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Nothing was changed, unless the case says otherwise.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An argument is out of range, or there is too much of something.
    #[error("{0}")]
    Invalid(String),

    /// The name of a queue or a project breaks its rule.
    #[error("{0}")]
    InvalidName(String),

    #[error(transparent)]
    Queue(#[from] QueueProblem),

    #[error("the project id is empty")]
    EmptyProject,

    #[error("the idempotency key has {bytes} bytes, but may have 1 to {bytes_max}")]
    IdempotencyKeyLength { bytes: usize, bytes_max: usize },

    #[error("the request has no token")]
    NoToken,

    #[error(transparent)]
    Token(#[from] AuthError),

    #[error("the pre-signed URL has expired, has been revoked, or does not cover this request")]
    SignatureMismatch,

    #[error("the access rules of the token's application credential do not cover this request")]
    OutsideAccessRules,

    #[error("the token's role is {}, but this takes {}", role.name(), roles_with(*permission))]
    Forbidden { role: Role, permission: Permission },

    #[error("only the owner of a mail address may confirm it, with the pre-signed URL in its mail")]
    NotInvited,

    #[error("the project may make {per_second} requests a second; nothing was changed")]
    RateLimited { per_second: u32 },

    /// The claim found nothing and could not wait. Its client should give up the connection.
    #[error(
        "no message is free, and this node has no room for more waiting claims of this project"
    )]
    TooManyWaiters,

    #[error("the queue needs an encryption key that this node lacks; see --encryption-key-file")]
    MissingKey,

    /// The queue's rules said no, as they would on any node.
    #[error("the queue {queue} refused the request: {refusal:?}")]
    Refused { refusal: Refusal, queue: String },

    /// The leader would not change the membership or hand over, for this reason.
    #[error("{0}")]
    ChangeRefused(String),

    /// The subscription has been changed all the same.
    #[error("the confirmation could not be sent; repeat the request ({0})")]
    ConfirmationUnsent(Unavailable),

    #[error("{0}")]
    MetricsUnwritten(#[from] prometheus::Error),

    /// The cause says whether a write may have happened.
    #[error(transparent)]
    Unavailable(Unavailable),
}

impl Error {
    pub(crate) fn refused(refusal: Refusal, queue: &str) -> Self {
        match refusal {
            Refusal::TokenRevoked => AuthError::Invalid.into(),
            Refusal::MustEncrypt | Refusal::MissingKey => Self::MissingKey,
            refusal => Self::Refused {
                refusal,
                queue: queue.to_owned(),
            },
        }
    }

    /// For an outcome that a command cannot have.
    pub(crate) fn unexpected(outcome: &Outcome) -> Self {
        // Only the kind is logged, because an outcome can hold bodies.
        let kind = std::mem::discriminant(outcome);
        tracing::error!(?kind, "a command had an outcome of the wrong kind");
        Unavailable::OutcomeUnknown.into()
    }
}

impl From<Unavailable> for Error {
    fn from(cause: Unavailable) -> Self {
        match cause {
            Unavailable::TokenRevoked => AuthError::Invalid.into(),
            _ => Self::Unavailable(cause),
        }
    }
}

fn roles_with(permission: Permission) -> String {
    let roles = Role::all().filter(|role| role.allows(permission));
    roles.map(Role::name).collect::<Vec<_>>().join(" or ")
}

/// A client's text, cut short enough to be repeated to it.
pub fn excerpt(text: &str) -> String {
    const CHARS_MAX: usize = 80;
    match text.char_indices().nth(CHARS_MAX) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

/// The sentence for a number that is out of range. `value` is as the client spelled it.
pub fn not_in_range(field: impl Display, value: &str, range: &RangeInclusive<u32>) -> String {
    let value = excerpt(value);
    let min = range.start();
    let max = range.end();
    format!("{field} is {value}, but must be a whole number from {min} to {max}")
}

/// Gives the value back if it is in range.
pub(crate) fn in_range(field: impl Display, value: u32, range: RangeInclusive<u32>) -> Result<u32> {
    if range.contains(&value) {
        return Ok(value);
    }
    Err(Error::Invalid(not_in_range(
        field,
        &value.to_string(),
        &range,
    )))
}

pub(crate) fn check_count(list: &str, count: usize, count_max: u32) -> Result<()> {
    if count <= count_max as usize {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "{list} has {count} items, but may have 1 to {count_max}"
    )))
}
