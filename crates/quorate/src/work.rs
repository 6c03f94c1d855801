//! `quorate work`: runs a command for each message.

use std::ffi::OsString;
use std::process::{ExitStatus, Stdio};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use clap::{Args, value_parser};
use http::StatusCode;
use quorate_client::{Client, Reply};
use rustix::process::{Pid, Signal, kill_process_group};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;
use tokio::io::AsyncWriteExt;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::output;
use crate::remote::{Remote, queue_path};
use crate::signals::StopSignals;

const WAIT_S: u64 = 20;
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
    #[arg(long, short = 'j', value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=1000))]
    concurrency: u16,
    /// The claim's ttl, which is renewed while the command runs
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = value_parser!(u32).range(1..))]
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

struct Worker {
    arguments: Arc<Arguments>,
    client: Client,
    /// Take no more messages.
    finish: CancellationToken,
    /// End the command too.
    abandon: CancellationToken,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let (mut client, arguments) = (arguments.remote.client()?, Arc::new(arguments));
    // Finds a wrong URL, token, name or delay now, and not after the first failure.
    client
        .delete(format!(
            "{}/claims/none?delay={}",
            queue_path(&arguments.queue),
            arguments.retry_delay
        ))
        .send_with_failover()
        .await?;
    let (finish, abandon, mut workers) = (
        CancellationToken::new(),
        CancellationToken::new(),
        JoinSet::new(),
    );
    for index in 0..arguments.concurrency.into() {
        workers.spawn(
            Worker {
                arguments: arguments.clone(),
                client: client.rotated(index),
                finish: finish.clone(),
                abandon: abandon.clone(),
            }
            .run(),
        );
    }
    let (mut signals, mut result) = (StopSignals::listen()?, Ok(()));
    loop {
        tokio::select! {
                   ended = workers.join_next() => match ended.transpose()? {
                       None => return result,
                       Some(Ok(())) => {}
                       Some(failed) => {
        result = result.and(failed);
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
        let wait_s = if self.arguments.until_empty {
            0
        } else {
            WAIT_S
        };
        let path = format!(
            "{}/claims?limit=1&wait={wait_s}",
            queue_path(&self.arguments.queue)
        );
        loop {
            // If this is dropped or its answer lost, the server releases the claim or lets it
            // expire.
            let request = self
                .client
                .post(&path)
                .json(&json!({"ttl": self.arguments.ttl}))
                .timeout(Duration::from_secs(wait_s + 20));
            match self
                .finish
                .run_until_cancelled(request.repeatable().send_with_failover())
                .await
            {
                None => return Ok(()),
                Some(Ok(reply)) if reply.status != StatusCode::NO_CONTENT => {
                    self.work_on(&reply).await?
                }
                Some(Ok(_)) if self.arguments.until_empty => return Ok(()),
                Some(Ok(_)) => {}
                Some(Err(error)) if error.is_transient() && !self.arguments.until_empty => {
                    output::note(format_args!("{error}; trying again"));
                    sleep(PAUSE_AFTER_ERROR).await;
                }
                Some(Err(error)) => return Err(error.into()),
            }
        }
    }

    async fn work_on(&mut self, reply: &Reply) -> anyhow::Result<()> {
        let (
            Claimed {
                messages: [message],
            },
            claim,
        ) = (
            reply.parse()?,
            reply
                .header("location")
                .context("the claim has no Location")?,
        );
        let ran = self.run_command(&message, claim).await;
        let (settled, result) = match ran {
            Ok(Some(status)) if status.success() => (
                self.client.delete(&message.href).send_with_failover().await,
                "deleted",
            ),
            _ => (
                self.client
                    .delete(format!("{claim}?delay={}", self.arguments.retry_delay))
                    .send_with_failover()
                    .await,
                "released",
            ),
        };
        let status = ran?;
        let cause = status.map_or_else(
            || "the command was ended".into(),
            |status| format!("the command ended with {status}"),
        );
        match &settled {
            Err(error) => output::note(format_args!(
                "{} could not be {result}, and may be delivered again: {error}",
                message.id
            )),
            Ok(_) if result == "released" => {
                output::note(format_args!("{} is released: {cause}", message.id))
            }
            Ok(_) => {}
        }
        let report = json!({"id": message.id, "result": settled.map_or("unsettled", |_| result), "exit_code": status.and_then(|status| status.code())});
        if self.arguments.json {
            output::line(report)
        } else {
            Ok(())
        }
    }

    /// `None` if the command had to be ended.
    async fn run_command(
        &mut self,
        message: &Message,
        claim: &str,
    ) -> anyhow::Result<Option<ExitStatus>> {
        let Arguments {
            command,
            queue,
            text,
            ..
        } = &*self.arguments;
        let mut process = tokio::process::Command::new(&command[0]);
        process
            .args(&command[1..])
            .env("QUORATE_QUEUE", queue)
            .env("QUORATE_MESSAGE_ID", &message.id)
            .stdin(Stdio::piped());
        // In a group of its own, the command can finish after a Ctrl-C, and can be ended with all
        // its children.
        let mut child = process
            .process_group(0)
            .spawn()
            .with_context(|| format!("cannot run {:?}", command[0]))?;
        let as_text = serde_json::from_str::<String>(message.body.get())
            .ok()
            .filter(|_| *text);
        let (input, mut stdin) = (
            as_text.unwrap_or_else(|| message.body.get().to_owned()) + "\n",
            child.stdin.take(),
        );
        let feeding =
            tokio::spawn(async move { stdin.as_mut()?.write_all(input.as_bytes()).await.ok() });
        let (group, abandon) = (
            child.id().and_then(|id| Pid::from_raw(id as i32)),
            self.abandon.clone(),
        );
        let status = tokio::select! {
            status = child.wait() => Some(status?),
            () = abandon.cancelled() => None,
            error = self.keep_renewing(claim) => {
                output::note(format_args!("the claim on {} is lost, so another worker may have it: {error}", message.id));
                None
            }
        };
        feeding.abort();
        if status.is_none() {
            for signal in [Signal::TERM, Signal::KILL] {
                group.map(|group| kill_process_group(group, signal));
                if tokio::time::timeout(KILL_DELAY, child.wait()).await.is_ok() {
                    break;
                }
            }
        }
        Ok(status)
    }

    /// Returns only when the claim is lost.
    async fn keep_renewing(&mut self, claim: &str) -> String {
        let ttl = Duration::from_secs(self.arguments.ttl.into());
        let (mut held_until, mut pause) = (Instant::now() + ttl, ttl / 3);
        loop {
            sleep(pause).await;
            let (asked_at, request) = (
                Instant::now(),
                self.client
                    .patch(claim)
                    .json(&json!({"ttl": self.arguments.ttl}))
                    .timeout(ttl / 3),
            );
            match timeout_at(held_until, request.send_with_failover()).await {
                Ok(Ok(_)) => (held_until, pause) = (asked_at + ttl, ttl / 3),
                Ok(Err(error)) if error.is_transient() && Instant::now() < held_until => {
                    pause = PAUSE_AFTER_ERROR.min(ttl / 10)
                }
                Ok(Err(error)) => return error.to_string(),
                Err(_) => return "no node renewed it in time".into(),
            }
        }
    }
}
