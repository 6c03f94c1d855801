//! SQS's errors. SDKs choose an exception by the type, and programs match on the code.

use std::fmt::Display;
use std::ops::RangeInclusive;

use http::StatusCode;
use quorate_service::excerpt;

use crate::output::Output;

pub(crate) type SqsResult<T = Output> = Result<T, SqsError>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    InvalidParameterValue,
    MissingParameter,
    InvalidAction,
    MissingAction,
    InvalidAttributeName,
    InvalidAttributeValue,
    InvalidMessageContents,
    ReceiptHandleIsInvalid,
    UnsupportedOperation,

    EmptyBatchRequest,
    TooManyEntriesInBatchRequest,
    BatchEntryIdsNotDistinct,
    InvalidBatchEntryId,
    BatchRequestTooLong,

    QueueDoesNotExist,
    QueueNameExists,
    PurgeQueueInProgress,
    ResourceNotFound,
    OverLimit,

    MissingAuthenticationToken,
    IncompleteSignature,
    InvalidClientTokenId,
    SignatureDoesNotMatch,
    AccessDenied,

    RequestThrottled,
    ServiceUnavailable,
}

impl Kind {
    /// The name in `__type`, in the JSON dialect.
    pub fn type_name(self) -> &'static str {
        match self {
            Self::InvalidParameterValue => "InvalidParameterValueException",
            Self::MissingParameter => "MissingRequiredParameterException",
            Self::QueueDoesNotExist => "QueueDoesNotExist",
            Self::QueueNameExists => "QueueNameExists",
            _ => self.code().trim_start_matches("AWS.SimpleQueueService."),
        }
    }

    pub fn code(self) -> &'static str {
        match self {
            Self::InvalidParameterValue => "InvalidParameterValue",
            Self::MissingParameter => "MissingParameter",
            Self::InvalidAction => "InvalidAction",
            Self::MissingAction => "MissingAction",
            Self::InvalidAttributeName => "InvalidAttributeName",
            Self::InvalidAttributeValue => "InvalidAttributeValue",
            Self::InvalidMessageContents => "InvalidMessageContents",
            Self::ReceiptHandleIsInvalid => "ReceiptHandleIsInvalid",
            Self::UnsupportedOperation => "AWS.SimpleQueueService.UnsupportedOperation",

            Self::EmptyBatchRequest => "AWS.SimpleQueueService.EmptyBatchRequest",
            Self::TooManyEntriesInBatchRequest => {
                "AWS.SimpleQueueService.TooManyEntriesInBatchRequest"
            }
            Self::BatchEntryIdsNotDistinct => "AWS.SimpleQueueService.BatchEntryIdsNotDistinct",
            Self::InvalidBatchEntryId => "AWS.SimpleQueueService.InvalidBatchEntryId",
            Self::BatchRequestTooLong => "AWS.SimpleQueueService.BatchRequestTooLong",

            Self::QueueDoesNotExist => "AWS.SimpleQueueService.NonExistentQueue",
            Self::QueueNameExists => "QueueAlreadyExists",
            Self::PurgeQueueInProgress => "AWS.SimpleQueueService.PurgeQueueInProgress",
            Self::ResourceNotFound => "ResourceNotFoundException",
            Self::OverLimit => "OverLimit",

            Self::MissingAuthenticationToken => "MissingAuthenticationToken",
            Self::IncompleteSignature => "IncompleteSignature",
            Self::InvalidClientTokenId => "InvalidClientTokenId",
            Self::SignatureDoesNotMatch => "SignatureDoesNotMatch",
            Self::AccessDenied => "AccessDenied",

            Self::RequestThrottled => "RequestThrottled",
            Self::ServiceUnavailable => "ServiceUnavailable",
        }
    }

    pub fn status(self) -> StatusCode {
        match self {
            Self::PurgeQueueInProgress
            | Self::OverLimit
            | Self::MissingAuthenticationToken
            | Self::IncompleteSignature
            | Self::InvalidClientTokenId
            | Self::SignatureDoesNotMatch
            | Self::AccessDenied => StatusCode::FORBIDDEN,
            Self::ResourceNotFound | Self::ReceiptHandleIsInvalid => StatusCode::NOT_FOUND,
            // AWS throttles with a 403, on which Celery's worker stops. SDKs go by the code.
            Self::RequestThrottled | Self::ServiceUnavailable => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::BAD_REQUEST,
        }
    }

    /// Whose fault it is, in SQS's words.
    pub fn fault(self) -> &'static str {
        if self.status().is_server_error() {
            "Receiver"
        } else {
            "Sender"
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct SqsError {
    pub kind: Kind,
    pub message: String,
    pub closes_connection: bool,
}

impl SqsError {
    pub fn new(kind: Kind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            closes_connection: false,
        }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(Kind::InvalidParameterValue, message)
    }

    /// SQS's usual sentence for a bad value. `reason` ends with its own full stop.
    pub fn invalid_value(parameter: &str, value: &str, reason: impl Display) -> Self {
        let value = excerpt(value);
        Self::invalid(format!(
            "Value {value} for parameter {parameter} is invalid. Reason: {reason}"
        ))
    }

    pub fn out_of_range(parameter: &str, value: &str, range: RangeInclusive<u32>) -> Self {
        let (min, max) = range.into_inner();
        let reason = match value.parse::<i64>() {
            Ok(_) => format!("{parameter} must be >= {min} and <= {max}."),
            Err(_) => format!("{parameter} must be a whole number from {min} to {max}."),
        };
        Self::invalid_value(parameter, value, reason)
    }

    pub fn unsigned() -> Self {
        let problem = "The request must be signed with Signature Version 4.";
        Self::new(Kind::MissingAuthenticationToken, problem)
    }

    pub fn missing(parameter: &str) -> Self {
        let message = format!("The request must contain the parameter {parameter}.");
        Self::new(Kind::MissingParameter, message)
    }

    pub fn no_such_queue() -> Self {
        Self::new(
            Kind::QueueDoesNotExist,
            "The specified queue does not exist.",
        )
    }

    /// For what a move task's action names, and is not there.
    pub fn no_such_resource(parameter: &str) -> Self {
        let message = format!("The resource of the parameter {parameter} does not exist.");
        Self::new(Kind::ResourceNotFound, message)
    }

    /// Whether it can have been found without a look at the queue.
    pub fn is_about_input(&self) -> bool {
        self.kind.status().is_client_error()
            && !matches!(
                self.kind,
                Kind::QueueDoesNotExist | Kind::InvalidClientTokenId | Kind::AccessDenied
            )
    }

    /// The message of a client's mistake can quote its request, so the log gets the code.
    pub fn for_log(&self) -> &str {
        if self.kind.status().is_server_error() {
            &self.message
        } else {
            self.kind.code()
        }
    }

    /// As much of a refusal's message as is known not to repeat a parameter's value.
    pub fn cause_for_log(&self) -> Option<&str> {
        match self.kind {
            Kind::MissingParameter
            | Kind::MissingAction
            | Kind::InvalidAction
            | Kind::OverLimit
            | Kind::MissingAuthenticationToken
            | Kind::InvalidClientTokenId
            | Kind::SignatureDoesNotMatch
            | Kind::AccessDenied => Some(&self.message),
            Kind::InvalidParameterValue => {
                let after_value = self.message.strip_prefix("Value ")?;
                let start = after_value.rfind(" for parameter ")? + " for ".len();
                after_value[start..].split(". Reason").next()
            }
            _ => None,
        }
    }
}
