//! The status and the headers of a reply.

use http::header::{CONNECTION, RETRY_AFTER};
use http::{HeaderName, HeaderValue, StatusCode};
use quorate_http::reply::{Content, Response, typed, with_header};

use super::{Output, json, xml};
use crate::action::Action;
use crate::error::SqsError;
use crate::recognition::Dialect;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-amzn-requestid");
const QUERY_ERROR: HeaderName = HeaderName::from_static("x-amzn-query-error");

/// How one request is to be answered.
#[derive(Clone)]
pub(crate) struct Reply {
    pub dialect: Dialect,
    request_id: String,
}

impl Reply {
    /// SQS's request ids are bare UUIDs, so the log's prefix is left off.
    pub fn new(dialect: Dialect, id_in_log: &str) -> Self {
        Self {
            dialect,
            request_id: id_in_log.trim_start_matches("req-").to_owned(),
        }
    }

    pub fn success(&self, action: Action, output: &Output) -> Response {
        let body = match self.dialect {
            Dialect::Json => whole(json::success(output)),
            Dialect::Query => xml::success(action, output, &self.request_id),
        };
        self.response(StatusCode::OK, body)
    }

    pub fn error(&self, error: &SqsError) -> Response {
        let status = error.kind.status();
        let mut response = match self.dialect {
            Dialect::Query => self.response(status, xml::error(error, &self.request_id)),
            Dialect::Json => {
                // It lets programs that were written for Query keep matching on its codes.
                let code = format!("{};{}", error.kind.code(), error.kind.fault());
                let response = self.response(status, whole(json::error(error)));
                with_header(response, QUERY_ERROR, code)
            }
        };

        if status == StatusCode::SERVICE_UNAVAILABLE {
            response = with_header(response, RETRY_AFTER, "1");
        }
        if error.closes_connection {
            response = with_header(response, CONNECTION, "close");
        }
        response
    }

    fn response(&self, status: StatusCode, body: Content) -> Response {
        let media_type = HeaderValue::from_static(match self.dialect {
            Dialect::Json => "application/x-amz-json-1.0",
            Dialect::Query => "text/xml",
        });
        let response = typed(status, media_type, body);
        with_header(response, REQUEST_ID, self.request_id.clone())
    }
}

fn whole(mut json: Vec<u8>) -> Content {
    // The reply budget counts its length, and escaping may have left it twice that.
    if json.capacity() > json.len() + json.len() / 4 {
        json.shrink_to_fit();
    }
    Content::Whole(json.into())
}
