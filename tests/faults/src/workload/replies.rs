//! What a request's result means in either protocol.

use quorate_client::{Error, Reply};

use crate::history::Outcome;

/// `interpret` gives `None` for a reply that its protocol does not allow.
pub fn outcome_of(
    result: Result<Reply, Error>,
    interpret: impl FnOnce(&Reply) -> Option<Outcome>,
) -> Outcome {
    match result {
        Ok(reply) => interpret(&reply).unwrap_or_else(|| {
            let start = &reply.body[..reply.body.len().min(300)];
            let start = String::from_utf8_lossy(start);
            Outcome::Invalid(format!("{} {start}", reply.status))
        }),
        Err(Error::NotSent { .. }) => Outcome::NotSent,
        Err(error) => Outcome::NoReply(error.to_string()),
    }
}
