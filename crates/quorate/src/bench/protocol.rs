//! What the benchmark's clients need of a protocol.

use std::sync::Arc;

use http::{Method, StatusCode};
use quorate_client::sigv4::Signer;
use quorate_client::{BenchClient, Error, Reply};

use crate::replies::expected_statuses;

/// How long a consumer holds its messages.
pub const HOLD_S: u32 = 60;

/// Writes the requests for one queue, and reads their replies.
pub trait Protocol: Send + Sync {
    /// Writes a post to `body`, which is empty. The texts need no escaping.
    fn post(&self, texts: &[&[u8]], body: &mut Vec<u8>) -> Route;

    fn claim(&self) -> (Route, &[u8]);

    /// The requests that delete what a claim gave. There are none if the queue was empty.
    fn deletes(&self, claimed: &Reply) -> Result<Vec<Delete>, Error>;

    /// Fails if a post or a delete went wrong, though its status says that it did not.
    fn check(&self, _reply: &Reply) -> Result<(), Error> {
        Ok(())
    }
}

/// All of a request but its body.
pub enum Route {
    Rest(Method, String),
    /// With the action's name.
    Sqs(Arc<Signer>, &'static str),
}

impl Route {
    /// Only a success is a reply.
    pub async fn send(&self, client: &mut BenchClient, body: &[u8]) -> Result<Reply, Error> {
        match self {
            Self::Rest(method, path) => {
                let reply = client.send(method, path, body).await?;
                reply.into_expected(expected_statuses(method, path))
            }
            // Amazon answers some actions with 200 and no body.
            Self::Sqs(signer, action) => match client.send_sqs(signer, action, body).await? {
                reply if reply.status == StatusCode::OK && reply.body.is_empty() => Ok(reply),
                reply => reply.into_expected(&[StatusCode::OK]),
            },
        }
    }
}

pub struct Delete {
    pub route: Route,
    pub body: Vec<u8>,
    pub message_count: u64,
}
