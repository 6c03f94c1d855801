//! What the benchmark's clients need of a protocol.

use std::sync::Arc;

use http::Method;
use quorate_client::sigv4::Signer;
use quorate_client::{BenchClient, Error, Reply};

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
    /// A status from 400 up is an error.
    pub async fn send(&self, client: &mut BenchClient, body: &[u8]) -> Result<Reply, Error> {
        let reply = match self {
            Self::Rest(method, path) => client.send(method, path, body).await?,
            Self::Sqs(signer, action) => client.send_sqs(signer, action, body).await?,
        };
        reply.into_success()
    }
}

pub struct Delete {
    pub route: Route,
    pub body: Vec<u8>,
    pub message_count: u64,
}
