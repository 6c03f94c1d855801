//! `quorate work`: runs a command for each message.
//!
//! Each worker claims one message at a time, and renews the claim while the command runs. It
//! deletes the message if the command succeeds, and otherwise releases it. A command whose claim is
//! lost is ended, since another worker may have the message by then.

use std::ffi::OsString;
use std::process::{ExitStatus, Stdio};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use clap::{Args, value_parser};
use http::StatusCode;
use quorate_client::{Client, Reply};
use rustix::process::{Pid, Signal, kill_process_group};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tokio::io::AsyncWriteExt;
use tokio::process::Child;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::output;
use crate::remote::{Remote, queue_path};
use crate::signals::StopSignals;

/// How long a claim waits for a message.
const WAIT_S: u64 = 20;
/// How much longer than that its reply may take.
const REPLY_TIME_S: u64 = 20;
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);
/// Between asking a command to end and killing it.
const KILL_DELAY: Duration = Duration::from_secs(5);

#[derive(Args)]
pub struct Arguments {
    queue: String,
    /// Run without a shell. It gets the body on standard input, and QUORATE_QUEUE and
    /// QUORATE_MESSAGE_ID
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
    /// Commands to run at once
    #[arg(
        long,
        short = 'j',
        value_name = "N",
        default_value_t = 1,
        value_parser = value_parser!(u16).range(1..=1000)
    )]
    concurrency: u16,
    /// The claim's ttl, which is renewed while the command runs
    #[arg(
        long,
        value_name = "SECONDS",
        default_value_t = 60,
        value_parser = value_parser!(u32).range(1..)
    )]
    ttl: u32,
    /// How long a message is held back after its command fails
    #[arg(long, value_name = "SECONDS", default_value_t = 1)]
    retry_delay: u32,
    /// Exit when no message is free, instead of waiting
    #[arg(long)]
    until_empty: bool,
    /// Give a body that is a JSON string as its text, without the quotes
    #[arg(long)]
    text: bool,
    /// Report each message as a line of JSON on standard output
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Serialize)]
struct ClaimTerms {
    ttl: u32,
}

#[derive(Deserialize)]
struct Claimed {
    messages: [Message; 1],
}

#[derive(Deserialize)]
struct Message {
    id: String,
    href: String,
    body: Box<RawValue>,
}

#[derive(Serialize)]
struct Report<'a> {
    exit_code: Option<i32>,
    id: &'a str,
    /// "deleted" or "released", or "unsettled" if that request failed.
    result: &'static str,
}

struct Worker {
    arguments: Arc<Arguments>,
    client: Client,
    /// Take no more messages.
    finish: CancellationToken,
    /// End the command too.
    abandon: CancellationToken,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    // Releasing a claim that does not exist finds a wrong URL, token, name or delay now, and not
    // after the first failure.
    let mut client = arguments.remote.client()?;
    let queue = queue_path(&arguments.queue);
    let probe = format!("{queue}/claims/none?delay={}", arguments.retry_delay);
    client.delete(probe).send_with_failover().await?;

    let arguments = Arc::new(arguments);
    let finish = CancellationToken::new();
    let abandon = CancellationToken::new();
    let mut workers = JoinSet::new();
    for index in 0..arguments.concurrency.into() {
        let worker = Worker {
            arguments: arguments.clone(),
            client: client.rotated(index),
            finish: finish.clone(),
            abandon: abandon.clone(),
        };
        workers.spawn(worker.run());
    }

    let mut signals = StopSignals::listen()?;
    let mut result = Ok(());
    loop {
        tokio::select! {
            ended = workers.join_next() => match ended.transpose()? {
                None => return result,
                Some(Ok(())) => {}
                Some(Err(error)) => {
                    // The first error is reported, once the other workers have finished.
                    result = result.and(Err(error));
                    finish.cancel();
                }
            },
            () = signals.next() => {
                if finish.is_cancelled() {
                    abandon.cancel();
                } else {
                    output::note("finishing the running commands; a second signal ends them");
                    finish.cancel();
                }
            }
        }
    }
}

impl Worker {
    async fn run(mut self) -> anyhow::Result<()> {
        let until_empty = self.arguments.until_empty;
        let wait_s = if until_empty { 0 } else { WAIT_S };
        let queue = queue_path(&self.arguments.queue);
        let path = format!("{queue}/claims?limit=1&wait={wait_s}");
        let terms = ClaimTerms {
            ttl: self.arguments.ttl,
        };

        loop {
            // If this is dropped or its answer lost, the server releases the claim or lets it
            // expire.
            let claim = self
                .client
                .post(&path)
                .json_body(&terms)
                .timeout(Duration::from_secs(wait_s + REPLY_TIME_S))
                .repeatable()
                .send_with_failover();
            let Some(claimed) = self.finish.run_until_cancelled(claim).await else {
                return Ok(());
            };

            match claimed {
                Ok(reply) if reply.status != StatusCode::NO_CONTENT => self.work_on(&reply).await?,
                Ok(_) if until_empty => return Ok(()),
                Ok(_) => {}
                Err(error) if error.is_transient() && !until_empty => {
                    output::note(format_args!("{error}; trying again"));
                    sleep(PAUSE_AFTER_ERROR).await;
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Runs the command on a claim's message, and then deletes or releases the message.
    async fn work_on(&mut self, reply: &Reply) -> anyhow::Result<()> {
        let Claimed { messages } = reply.parse()?;
        let [message] = messages;
        let claim_path = reply
            .header("location")
            .context("the claim has no Location")?;

        // The message is released even if the command could not be started.
        let ran = self.run_command(&message, claim_path).await;
        let has_succeeded = matches!(ran, Ok(Some(status)) if status.success());
        let path = match has_succeeded {
            true => message.href,
            false => format!("{claim_path}?delay={}", self.arguments.retry_delay),
        };
        let reply = self.client.delete(path).send_with_failover().await;
        let status = ran?;

        let id = &message.id;
        let result = if has_succeeded { "deleted" } else { "released" };
        match (&reply, status) {
            (Err(error), _) => output::note(format_args!(
                "{id} could not be {result}, and may be delivered again: {error}"
            )),
            _ if has_succeeded => {}
            (_, Some(status)) => output::note(format_args!(
                "{id} is released: the command ended with {status}"
            )),
            (_, None) => output::note(format_args!("{id} is released: the command was ended")),
        }

        if !self.arguments.json {
            return Ok(());
        }
        let report = Report {
            exit_code: status.and_then(|status| status.code()),
            id,
            result: if reply.is_ok() { result } else { "unsettled" },
        };
        output::line(serde_json::to_string(&report)?)
    }

    /// `None` if the command had to be ended.
    async fn run_command(
        &mut self,
        message: &Message,
        claim_path: &str,
    ) -> anyhow::Result<Option<ExitStatus>> {
        let mut child = self.spawn_command(message)?;
        let group = child.id().and_then(|id| Pid::from_raw(id as i32));

        // In a task, since the command need not read its input.
        let input = self.input_for(message);
        let stdin = child.stdin.take();
        let feeding = tokio::spawn(async move { stdin?.write_all(input.as_bytes()).await.ok() });

        let abandon = self.abandon.clone();
        let status = tokio::select! {
            status = child.wait() => Some(status?),
            () = abandon.cancelled() => None,
            cause = self.keep_renewing(claim_path) => {
                output::note(format_args!(
                    "the claim on {} is lost, so another worker may have it: {cause}",
                    message.id
                ));
                None
            }
        };

        feeding.abort();
        if status.is_none() {
            end_command(&mut child, group).await;
        }
        Ok(status)
    }

    fn spawn_command(&self, message: &Message) -> anyhow::Result<Child> {
        let Arguments { command, queue, .. } = &*self.arguments;
        tokio::process::Command::new(&command[0])
            .args(&command[1..])
            .env("QUORATE_QUEUE", queue)
            .env("QUORATE_MESSAGE_ID", &message.id)
            .stdin(Stdio::piped())
            // In a group of its own, the command can finish after a Ctrl-C, and can be ended with
            // all its children.
            .process_group(0)
            .spawn()
            .with_context(|| format!("cannot run {:?}", command[0]))
    }

    fn input_for(&self, message: &Message) -> String {
        let json = message.body.get();
        match serde_json::from_str::<String>(json) {
            Ok(text) if self.arguments.text => text + "\n",
            _ => format!("{json}\n"),
        }
    }

    /// Returns only when the claim is lost, with the cause.
    async fn keep_renewing(&mut self, claim_path: &str) -> String {
        let terms = ClaimTerms {
            ttl: self.arguments.ttl,
        };
        let ttl = Duration::from_secs(terms.ttl.into());
        let interval = ttl / 3;
        let mut held_until = Instant::now() + ttl;
        let mut pause = interval;

        loop {
            sleep(pause).await;

            let asked_at = Instant::now();
            let request = self
                .client
                .patch(claim_path)
                .json_body(&terms)
                .timeout(interval);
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
}

/// Asks the command's process group to end, and kills it if the command does not.
async fn end_command(child: &mut Child, group: Option<Pid>) {
    for signal in [Signal::TERM, Signal::KILL] {
        if let Some(group) = group {
            kill_process_group(group, signal).ok();
        }
        if timeout(KILL_DELAY, child.wait()).await.is_ok() {
            return;
        }
    }
}
