//! A claim on one message, and the requests that renew and end it.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Context;
use http::StatusCode;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use quorate_client::{Client, Error, Reply};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tokio::time::{Instant, sleep, timeout_at};

use crate::commands::common::DeadLetterPolicy;
use crate::output;

pub const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);

#[derive(Serialize)]
pub struct ClaimTerms {
    pub ttl: u32,
}

#[derive(Deserialize)]
struct Claimed {
    messages: [Message; 1],
}

#[derive(Deserialize)]
pub struct Message {
    pub id: String,
    href: String,
    pub body: Box<RawValue>,
    /// `None` from a server that is too old to give details.
    pub claim_count: Option<u32>,
    #[serde(default)]
    pub attributes: BTreeMap<String, String>,
    dead_letter: Option<DeadLetter>,
}

#[derive(Deserialize)]
struct DeadLetter {
    /// The message's count when it came to this queue.
    claim_count: u32,
}

pub struct Claim {
    path: String,
    pub message: Message,
}

impl Claim {
    pub fn from_reply(reply: &Reply) -> anyhow::Result<Self> {
        let Claimed { messages } = reply.parse()?;
        let [message] = messages;
        let path = reply
            .header("location")
            .context("the claim has no Location")?;

        Ok(Self {
            path: path.to_owned(),
            message,
        })
    }

    /// Returns only when the claim is lost, with the cause.
    pub async fn keep_renewing(&self, client: &mut Client, ttl_s: u32) -> String {
        let terms = ClaimTerms { ttl: ttl_s };
        let ttl = Duration::from_secs(ttl_s.into());
        let interval = ttl / 3;
        let mut held_until = Instant::now() + ttl;
        let mut pause = interval;

        loop {
            sleep(pause).await;

            let asked_at = Instant::now();
            let request = client.patch(&self.path).json_body(&terms).timeout(interval);
            match timeout_at(held_until, request.send_with_failover()).await {
                Ok(Ok(_)) => {
                    held_until = asked_at + ttl;
                    pause = interval;
                }
                Ok(Err(error)) if error.is_transient() && Instant::now() < held_until => {
                    pause = PAUSE_AFTER_ERROR.min(ttl / 10);
                }
                Ok(Err(error)) => return error.to_string(),
                Err(_) => return "no node renewed it in time".into(),
            }
        }
    }

    pub async fn delete_message(&self, client: &mut Client) -> Result<(), Error> {
        delete(client, &self.message.href).await
    }

    /// Frees the message at once, and does not count this try.
    pub async fn give_back(&self, client: &mut Client) -> Result<(), Error> {
        delete(client, &format!("{}?count=false", self.path)).await
    }

    /// Releases the message as a failure, and gives the delay that it got. What the server refuses
    /// is left out or shortened, so that the message does not stay claimed.
    pub async fn release(
        &self,
        client: &mut Client,
        mut delay_s: u32,
        cause: &str,
    ) -> Result<u32, Error> {
        let mut has_cause = true;
        loop {
            let path = format!("{}?delay={delay_s}", self.path);
            let released = match has_cause {
                true => delete_with_cause(client, &path, cause).await,
                false => delete(client, &path).await,
            };
            let Err(error) = released else {
                return Ok(delay_s);
            };

            match error.status() {
                // The server's limit is not published, so this finds a delay that is within it.
                Some(StatusCode::BAD_REQUEST) if delay_s > 0 => delay_s /= 2,
                Some(_) if has_cause => has_cause = false,
                _ => return Err(error),
            }
        }
    }

    /// The dead-letter queue, if this is known to be the message's last try. The policy is read
    /// each time, since it may have changed while the worker ran.
    pub async fn destination_if_last_try(
        &self,
        client: &mut Client,
        queue: &str,
    ) -> Option<String> {
        let dead_letter = self.message.dead_letter.as_ref();
        let tries_elsewhere = dead_letter.map_or(0, |dead| dead.claim_count);
        let tries = self.message.claim_count?.saturating_sub(tries_elsewhere);

        let policy = DeadLetterPolicy::of(client, queue).await?;
        (tries >= policy.tries_max?).then_some(policy.queue)
    }

    pub async fn make_dead_letter(&self, client: &mut Client, cause: &str) -> Result<(), Error> {
        delete_with_cause(client, &format!("{}?dead_letter=true", self.path), cause).await
    }

    /// Makes the message a dead letter. If this queue or cluster cannot, it says why and gives
    /// false, and the message is still claimed.
    pub async fn reject(&self, client: &mut Client, cause: &str) -> Result<bool, Error> {
        let obstacle = match self.message.claim_count {
            // Such a server would ignore the parameter, and free the message with no delay.
            None => "the server needs an upgrade".to_owned(),
            Some(_) => match self.make_dead_letter(client, cause).await {
                Ok(()) => return Ok(true),
                Err(error) => match error.status() {
                    // With no status the outcome is unknown, and with 404 the claim has ended.
                    None | Some(StatusCode::NOT_FOUND) => return Err(error),
                    Some(_) => error.to_string(),
                },
            },
        };

        let id = &self.message.id;
        output::note(format_args!(
            "{id} cannot be made a dead letter, so this is an ordinary failure: {obstacle}"
        ));
        Ok(false)
    }
}

async fn delete(client: &mut Client, path: &str) -> Result<(), Error> {
    client.delete(path).send_with_failover().await.map(drop)
}

/// A cluster that still has an old node refuses `error` with 503. Failing over would only get the
/// same answer for many seconds, so the first try is made without it.
async fn delete_with_cause(client: &mut Client, path: &str, cause: &str) -> Result<(), Error> {
    let cause = utf8_percent_encode(cause, NON_ALPHANUMERIC);
    let path = format!("{path}&error={cause}");

    let first_try = client.delete(&path).send_checked().await;
    match first_try {
        Err(error) if error.is_transient() && !asks_for_upgrade(&error) => {
            client.fail_over();
            delete(client, &path).await
        }
        result => result.map(drop),
    }
}

/// Only its words tell this 503 from the others. If they are missed, the release is merely slow.
fn asks_for_upgrade(error: &Error) -> bool {
    error.status() == Some(StatusCode::SERVICE_UNAVAILABLE)
        && error.to_string().contains("needs version")
}
