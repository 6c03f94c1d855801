//! One worker: claims a message, runs its job, deletes or releases it, and reports that.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use quorate_client::{Client, Error};
use serde::Serialize;
use tokio::sync::oneshot;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::arguments::Arguments;
use super::claim::{Claim, ClaimTerms, Message, PAUSE_AFTER_ERROR};
use super::job::{self, Ending};
use super::outcome::{Outcome, Totals};
use super::{backoff, environment};
use crate::output;
use crate::remote::queue_path;

/// How long a claim waits for a message. A claim is never dropped, because its reply may already be
/// on the way with a message. So this is also how long an idle worker takes to stop.
const WAIT_S: u64 = 2;
/// How much longer than that its reply may take.
const REPLY_TIME_S: u64 = 20;

/// What the workers of one process have in common.
pub struct Shared {
    pub arguments: Arguments,
    /// Take no more messages.
    pub finish: CancellationToken,
    /// End the jobs too.
    pub abandon: CancellationToken,
    pub totals: Mutex<Totals>,
}

impl Shared {
    pub fn new(arguments: Arguments) -> Self {
        Self {
            arguments,
            finish: CancellationToken::new(),
            abandon: CancellationToken::new(),
            totals: Mutex::default(),
        }
    }
}

#[derive(Serialize)]
struct Report<'a> {
    exit_code: Option<i32>,
    id: &'a str,
    /// "deleted", "released" or "rejected", or "unsettled" if that request failed.
    result: &'static str,
}

pub struct Worker {
    shared: Arc<Shared>,
    client: Client,
}

impl Worker {
    pub fn new(shared: Arc<Shared>, client: Client) -> Self {
        Self { shared, client }
    }

    pub async fn run(mut self) -> anyhow::Result<()> {
        let shared = self.shared.clone();
        let until_empty = shared.arguments.until_empty;
        let wait_s = if until_empty { 0 } else { WAIT_S };
        let queue = queue_path(&shared.arguments.queue);
        let path = format!("{queue}/claims?limit=1&wait={wait_s}&detailed=true");
        let terms = ClaimTerms {
            ttl: shared.arguments.ttl,
        };

        while !shared.finish.is_cancelled() {
            // If an answer is lost, the server releases that claim or lets it expire.
            let claimed = self
                .client
                .post(&path)
                .json_body(&terms)
                .timeout(Duration::from_secs(wait_s + REPLY_TIME_S))
                .repeatable()
                .send_with_failover()
                .await;

            match claimed {
                Ok(reply) if reply.status != StatusCode::NO_CONTENT => {
                    self.work_on(&Claim::from_reply(&reply)?).await?;
                }
                Ok(_) if until_empty => break,
                Ok(_) => {}
                Err(error) if error.is_transient() && shared.finish.is_cancelled() => {
                    output::note(error);
                }
                Err(error) if error.is_transient() && !until_empty => {
                    output::note(format_args!("{error}; trying again"));
                    let pause = sleep(PAUSE_AFTER_ERROR);
                    shared.finish.run_until_cancelled(pause).await;
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    async fn work_on(&mut self, claim: &Claim) -> anyhow::Result<()> {
        if self.shared.finish.is_cancelled() {
            self.give_back_untried(claim).await;
            return Ok(());
        }

        let outcome = match self.run_job(claim).await {
            Ok(outcome) => outcome,
            Err(error) => {
                // The other workers stop first, or one of them would take the message.
                self.shared.finish.cancel();
                self.give_back_untried(claim).await;
                return Err(error);
            }
        };

        let result = self.settle(claim, &outcome).await.unwrap_or_else(|error| {
            note_unsettled(claim, &outcome, &error);
            "unsettled"
        });
        if !self.shared.arguments.json {
            return Ok(());
        }

        let report = Report {
            exit_code: outcome.exit_code(),
            id: &claim.message.id,
            result,
        };
        output::line(serde_json::to_string(&report)?)
    }

    async fn give_back_untried(&mut self, claim: &Claim) {
        if let Err(error) = claim.give_back(&mut self.client).await {
            note_unsettled(claim, &Outcome::Stopped, &error);
        }
    }

    /// An error means that the command could not be started.
    async fn run_job(&mut self, claim: &Claim) -> anyhow::Result<Outcome> {
        let shared = &*self.shared;
        let arguments = &shared.arguments;
        let input = input_for(&claim.message, arguments.text);
        let mut command = job::supervised(&arguments.command)?;
        environment::describe_message(&mut command, &arguments.queue, &claim.message);

        // Renewals go on while a job is being ended, so that it does not run beside its next try.
        let (tell_of_loss, loss) = oneshot::channel();
        let renew = async {
            let cause = claim.keep_renewing(&mut self.client, arguments.ttl).await;
            output::note(format_args!(
                "the claim on {} is lost, so another worker may have it: {cause}",
                claim.message.id
            ));
            tell_of_loss.send(()).ok();
            pending().await
        };

        let end = async {
            tokio::select! {
                () = shared.abandon.cancelled() => Outcome::Stopped,
                outcome = time_out(arguments.timeout) => outcome,
                _ = loss => Outcome::failed("the command was ended: its claim was lost".into()),
            }
        };
        let ending = tokio::select! {
            ending = job::run(command, input.as_bytes(), end) => ending?,
            never = renew => never,
        };

        Ok(match ending {
            Ending::Exited(status) => Outcome::of_exit(status),
            Ending::Ended(outcome) => outcome,
            Ending::Interrupted => Outcome::Stopped,
            Ending::Unsupervised(status) => Outcome::failed(format!(
                "the command was killed: its supervisor ended with {status}"
            )),
        })
    }

    /// Deletes, rejects or releases the message, and says which.
    async fn settle(&mut self, claim: &Claim, outcome: &Outcome) -> Result<&'static str, Error> {
        let client = &mut self.client;
        let arguments = &self.shared.arguments;
        let totals = &self.shared.totals;
        let id = &claim.message.id;

        match outcome {
            Outcome::Succeeded => {
                totals.lock().succeeded += 1;
                claim.delete_message(client).await?;
                Ok("deleted")
            }
            Outcome::Stopped => {
                claim.give_back(client).await?;
                output::note(format_args!("{id} is released: the command was ended"));
                Ok("released")
            }
            Outcome::Failed { cause, exit_code } => {
                totals.lock().failed += 1;

                let is_hopeless =
                    exit_code.is_some_and(|code| arguments.reject_on_exit.contains(&code));
                if is_hopeless && claim.reject(client, cause).await? {
                    totals.lock().rejected += 1;
                    output::note(format_args!("{id} is now a dead letter: {cause}"));
                    return Ok("rejected");
                }

                // If the move fails, as during an upgrade, a later claim makes it.
                let destination = claim
                    .destination_if_last_try(client, &arguments.queue)
                    .await;
                if let Some(queue) = &destination
                    && claim.make_dead_letter(client, cause).await.is_ok()
                {
                    output::note(format_args!(
                        "{id} is now a dead letter in {queue}: {cause}; that was its last try"
                    ));
                    // Scripts know "rejected" as the result of --reject-on-exit alone.
                    return Ok("released");
                }

                let attempt = claim.message.claim_count.unwrap_or(1);
                let wanted_s =
                    backoff::delay_s(arguments.retry_delay, arguments.max_retry_delay, attempt);
                let delay_s = claim.release(client, wanted_s, cause).await?;
                let next = match destination {
                    Some(queue) => format!(
                        "that was its last try, and a claim after {delay_s} s moves it to {queue}"
                    ),
                    None => format!("it is held back for {delay_s} s"),
                };
                output::note(format_args!("{id} is released: {cause}; {next}"));
                Ok("released")
            }
        }
    }
}

/// Never resolves if there is no limit.
async fn time_out(limit_s: Option<u32>) -> Outcome {
    let Some(limit_s) = limit_s else {
        return pending().await;
    };
    sleep(Duration::from_secs(limit_s.into())).await;
    Outcome::failed(format!("the command timed out after {limit_s} s"))
}

fn input_for(message: &Message, as_text: bool) -> String {
    let json = message.body.get();
    match serde_json::from_str::<String>(json) {
        Ok(text) if as_text => text + "\n",
        _ => format!("{json}\n"),
    }
}

fn note_unsettled(claim: &Claim, outcome: &Outcome, error: &Error) {
    let id = &claim.message.id;
    let action = match outcome {
        Outcome::Succeeded => "deleted".to_owned(),
        Outcome::Failed { cause, .. } => format!("released after {cause}"),
        Outcome::Stopped => "released".to_owned(),
    };
    output::note(format_args!(
        "{id} could not be {action}, and may be delivered again: {error}"
    ));
}
