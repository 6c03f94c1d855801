//! Reads an SQS reply of either protocol, and checks that it has that protocol's form.

use quorate_client::{Reply, SQS_JSON};
use serde_json::Value;

use super::xml;

pub const INVALID: &str = "InvalidParameterValueException";
pub const MISSING: &str = "MissingRequiredParameterException";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Json,
    Query,
}

#[derive(Debug)]
pub struct SqsAnswer {
    pub protocol: Protocol,
    pub action: String,
    pub reply: Reply,
}

/// What an error says.
#[derive(Debug)]
pub struct SqsError {
    /// Such as `QueueDoesNotExist`. The Query protocol has none.
    pub error_type: Option<String>,
    /// Such as `AWS.SimpleQueueService.NonExistentQueue`.
    pub code: String,
    /// `Sender` or `Receiver`.
    pub fault: String,
    pub message: String,
}

impl SqsAnswer {
    pub fn status(&self) -> u16 {
        self.reply.status.as_u16()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.reply.header(name)
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.reply.body).unwrap()
    }

    /// Asserts success, and gives the output in its JSON form. That is `{}` if there is none.
    #[track_caller]
    pub fn ok(&self) -> Value {
        assert_eq!(self.status(), 200, "{}", self.summary());
        self.check_headers();
        match self.protocol {
            Protocol::Json => self.reply.parse().unwrap(),
            Protocol::Query => xml::output(&self.action, self.text()),
        }
    }

    /// Asserts an error of this type, with the code and the status that AWS gives for it.
    #[track_caller]
    pub fn fails(self, error_type: &str) -> Self {
        let error = self.error();
        let status = status_of(error_type);
        let fault = if status < 500 { "Sender" } else { "Receiver" };

        assert_eq!(error.code, code_of(error_type), "{}", self.summary());
        assert_eq!(self.status(), status, "{}", self.summary());
        assert_eq!(error.fault, fault, "{}", self.summary());
        if let Some(actual) = error.error_type {
            assert_eq!(actual, error_type, "{}", self.summary());
        }
        self
    }

    /// Asserts that the error's message has all of these words.
    #[track_caller]
    pub fn naming(self, words: &[&str]) -> Self {
        let message = self.error().message;
        let has_all = words.iter().all(|word| message.contains(word));
        assert!(has_all, "not all of {words:?} are in {}", self.summary());
        self
    }

    /// Asserts that this is an error, of any type.
    #[track_caller]
    pub fn error(&self) -> SqsError {
        assert!(self.status() >= 400, "no error: {}", self.summary());
        self.check_headers();
        match self.protocol {
            Protocol::Json => self.json_error(),
            Protocol::Query => {
                let [fault, code, message] = xml::error(self.text());
                SqsError {
                    error_type: None,
                    code,
                    fault,
                    message,
                }
            }
        }
    }

    #[track_caller]
    fn json_error(&self) -> SqsError {
        let body: Value = self.reply.parse().unwrap();
        let parse = || {
            let (_namespace, error_type) = body["__type"].as_str()?.split_once('#')?;
            let (code, fault) = self.header("x-amzn-query-error")?.split_once(';')?;
            Some(SqsError {
                error_type: Some(error_type.to_owned()),
                code: code.to_owned(),
                fault: fault.to_owned(),
                message: body["message"].as_str()?.to_owned(),
            })
        };
        parse().unwrap_or_else(|| panic!("a malformed error: {}", self.summary()))
    }

    #[track_caller]
    fn check_headers(&self) {
        let expected = match self.protocol {
            Protocol::Json => SQS_JSON,
            Protocol::Query => "text/xml",
        };
        let content_type = self.header("content-type").unwrap_or_default();
        assert!(content_type.starts_with(expected), "{}", self.summary());
        assert!(
            self.header("x-amzn-requestid").is_some(),
            "{}",
            self.summary()
        );
    }

    fn summary(&self) -> String {
        format!(
            "{} in {:?}: {} {:.2000} {:?}",
            self.action,
            self.protocol,
            self.status(),
            self.text(),
            self.reply.headers
        )
    }
}

fn code_of(error_type: &str) -> String {
    match error_type {
        INVALID => "InvalidParameterValue".to_owned(),
        MISSING => "MissingParameter".to_owned(),
        "QueueDoesNotExist" => "AWS.SimpleQueueService.NonExistentQueue".to_owned(),
        "QueueNameExists" => "QueueAlreadyExists".to_owned(),
        "EmptyBatchRequest"
        | "TooManyEntriesInBatchRequest"
        | "BatchEntryIdsNotDistinct"
        | "InvalidBatchEntryId"
        | "BatchRequestTooLong"
        | "QueueDeletedRecently"
        | "UnsupportedOperation"
        | "MessageNotInflight"
        | "PurgeQueueInProgress" => format!("AWS.SimpleQueueService.{error_type}"),
        _ => error_type.to_owned(),
    }
}

fn status_of(error_type: &str) -> u16 {
    match error_type {
        "PurgeQueueInProgress"
        | "OverLimit"
        | "MissingAuthenticationToken"
        | "IncompleteSignature"
        | "InvalidClientTokenId"
        | "SignatureDoesNotMatch"
        | "AccessDenied" => 403,
        "ResourceNotFoundException" | "ReceiptHandleIsInvalid" => 404,
        // AWS throttles with a 403, but here no passing fault is a 4xx.
        "ServiceUnavailable" | "RequestThrottled" => 503,
        _ => 400,
    }
}
