//! Calls in Amazon SQS's JSON protocol.

use http::HeaderValue;
use serde_json::Value;

use crate::client::Client;
use crate::request::Request;
use crate::sigv4::{Keys, Signer};

/// The content type of the protocol's requests and replies.
pub const SQS_JSON: &str = "application/x-amz-json-1.0";

impl Client {
    /// A signed call of an action, such as `SendMessage`.
    ///
    /// # Panics
    /// If `action` has a control character.
    pub fn sqs(&mut self, keys: &Keys, action: &str, input: &Value) -> Request<'_> {
        let target = HeaderValue::try_from(format!("AmazonSQS.{action}"));
        self.post("/")
            .header("content-type", HeaderValue::from_static(SQS_JSON))
            .header("x-amz-target", target.expect("an action is a word"))
            .json(input)
            .signed(Signer::now(keys))
    }
}
