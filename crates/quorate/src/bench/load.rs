//! The benchmark's producers and consumers, and what they count.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use http::{Method, StatusCode};
use parking_lot::Mutex;
use quorate_client::{BenchClient, Error, Reply};
use rand::{Rng, RngExt};
use serde::Deserialize;
use tokio::sync::Notify;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::arguments::{Arguments, Deletes};

/// Bodies are cut from a random text this much longer than a post, so that no window of a
/// compressor sees one twice.
const SPARE_TEXT_BYTES: usize = 16 << 20;
const LATENCY_US_MAX: u64 = 3_600_000_000;
const CLAIM_TERMS: &[u8] = br#"{"ttl":60,"grace":60}"#;
const EMPTY_QUEUE_PAUSE: Duration = Duration::from_millis(1);
const ERROR_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct Totals {
    pub posted: u64,
    pub deleted: u64,
    pub errors: u64,
    pub last_error: Option<Error>,
    /// In microseconds.
    pub post: Histogram<u64>,
    pub claim: Histogram<u64>,
    pub delete: Histogram<u64>,
    /// Messages in posts that are under way.
    posting: u64,
}

impl Totals {
    fn new() -> Self {
        let histogram =
            || Histogram::new_with_max(LATENCY_US_MAX, 3).expect("the bounds are valid");
        Self {
            posted: 0,
            deleted: 0,
            errors: 0,
            last_error: None,
            post: histogram(),
            claim: histogram(),
            delete: histogram(),
            posting: 0,
        }
    }

    pub fn backlog(&self) -> u64 {
        self.posted.saturating_sub(self.deleted)
    }
}

/// What all clients of one run share.
pub struct Load {
    /// Of the queue.
    path: String,
    batch: u64,
    body_bytes: usize,
    deletes: Deletes,
    messages_max: u64,
    /// `None` without consumers.
    backlog_max: Option<u64>,
    random_text: Vec<u8>,
    totals: Mutex<Totals>,
    backlog_shrank: Notify,
    stop: CancellationToken,
}

#[derive(Deserialize)]
struct Claimed<'a> {
    #[serde(borrow)]
    messages: Vec<Message<'a>>,
}

#[derive(Deserialize)]
struct Message<'a> {
    id: &'a str,
    href: &'a str,
}

impl Load {
    pub fn new(arguments: &Arguments, path: String) -> Self {
        const ALPHABET: &[u8; 64] =
            b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
        let mut random_text = vec![0; arguments.body_size as usize + SPARE_TEXT_BYTES];
        rand::rng().fill_bytes(&mut random_text);
        for byte in &mut random_text {
            *byte = ALPHABET[usize::from(*byte % 64)];
        }

        let default_deletes = match arguments.batch {
            1 => Deletes::Each,
            _ => Deletes::Bulk,
        };
        Self {
            path,
            batch: arguments.batch.into(),
            body_bytes: arguments.body_size as usize,
            deletes: arguments.delete.unwrap_or(default_deletes),
            messages_max: arguments.messages.unwrap_or(u64::MAX),
            backlog_max: (arguments.consumers > 0).then_some(arguments.max_backlog),
            random_text,
            totals: Mutex::new(Totals::new()),
            backlog_shrank: Notify::new(),
            stop: CancellationToken::new(),
        }
    }

    pub fn totals(&self) -> Totals {
        self.totals.lock().clone()
    }

    pub fn stop(&self) {
        self.stop.cancel();
    }

    pub async fn finished(&self) {
        self.stop.cancelled().await;
    }

    /// A refusal that trying again would not cure.
    pub fn fatal_error(&self) -> Option<Error> {
        self.totals
            .lock()
            .last_error
            .clone()
            .filter(|error| !error.is_transient())
    }

    pub async fn produce(self: Arc<Self>, mut client: BenchClient) {
        let path = format!("{}/messages", self.path);
        let mut body = Vec::new();

        while let Some(count) = self.next_post().await {
            self.write_post(count, &mut body);
            let reply = self
                .timed(client.send(&Method::POST, &path, &body), |totals| {
                    &mut totals.post
                })
                .await;

            self.note_post(count, reply.is_some());
            if reply.is_none() {
                client.fail_over();
            }
        }
    }

    /// Waits until the backlog is short enough, and says how many messages to post.
    async fn next_post(&self) -> Option<u64> {
        while !self.stop.is_cancelled() {
            {
                let mut totals = self.totals.lock();
                if self.backlog_max.is_none_or(|max| totals.backlog() <= max) {
                    let left = self.messages_max - totals.posted - totals.posting;
                    let count = self.batch.min(left);
                    totals.posting += count;
                    return (count > 0).then_some(count);
                }
            }

            let shrank = self.backlog_shrank.notified();
            self.stop.run_until_cancelled(shrank).await;
        }
        None
    }

    /// By hand, since the text needs no escaping and serde would check each byte of it.
    fn write_post(&self, count: u64, body: &mut Vec<u8>) {
        // The quotes are part of a message's body.
        let text_bytes = self.body_bytes - 2;

        body.clear();
        body.extend(br#"{"messages":["#);
        for index in 0..count {
            if index > 0 {
                body.push(b',');
            }
            let start = rand::rng().random_range(..SPARE_TEXT_BYTES);
            body.extend(br#"{"body":""#);
            body.extend_from_slice(&self.random_text[start..start + text_bytes]);
            body.extend(br#""}"#);
        }
        body.extend(b"]}");
    }

    fn note_post(&self, count: u64, has_succeeded: bool) {
        let mut totals = self.totals.lock();
        totals.posting -= count;
        if has_succeeded {
            totals.posted += count;
        }

        let has_consumers = self.backlog_max.is_some();
        if !has_consumers && totals.posted >= self.messages_max {
            self.stop();
        }
    }

    pub async fn consume(self: Arc<Self>, mut client: BenchClient) {
        let path = format!("{}/claims?limit={}", self.path, self.batch);

        while !self.stop.is_cancelled() {
            let claim = client.send(&Method::POST, &path, CLAIM_TERMS);
            match self.timed(claim, |totals| &mut totals.claim).await {
                Some(reply) if reply.status == StatusCode::NO_CONTENT => {
                    sleep(EMPTY_QUEUE_PAUSE).await
                }
                Some(reply) => match reply.parse::<Claimed<'_>>() {
                    Ok(claimed) => self.delete(&mut client, &claimed.messages).await,
                    Err(error) => self.note_error(error).await,
                },
                None => client.fail_over(),
            }
        }
    }

    async fn delete(&self, client: &mut BenchClient, messages: &[Message<'_>]) {
        let messages_per_request = match self.deletes {
            Deletes::Bulk => messages.len().max(1),
            Deletes::Each => 1,
        };

        for messages in messages.chunks(messages_per_request) {
            let path = self.delete_path(messages);
            loop {
                let delete = client.send(&Method::DELETE, &path, &[]);
                let reply = self.timed(delete, |totals| &mut totals.delete).await;
                match reply {
                    Some(_) => break,
                    None if self.stop.is_cancelled() => return,
                    None => client.fail_over(),
                }
            }
            self.note_delete(messages.len() as u64);
        }
    }

    fn delete_path(&self, messages: &[Message<'_>]) -> String {
        // An href ends with `claim_id=ID`.
        let href = messages[0].href;
        match (self.deletes, href.rsplit_once('=')) {
            (Deletes::Bulk, Some((_, claim_id))) => {
                let ids: Vec<_> = messages.iter().map(|message| message.id).collect();
                let ids = ids.join(",");
                format!("{}/messages?ids={ids}&claim_ids={claim_id}", self.path)
            }
            _ => href.to_owned(),
        }
    }

    fn note_delete(&self, count: u64) {
        let mut totals = self.totals.lock();
        totals.deleted += count;

        if totals.deleted >= self.messages_max {
            self.stop();
        }
        if self.backlog_max.is_some_and(|max| totals.backlog() <= max) {
            self.backlog_shrank.notify_one();
        }
    }

    /// Records a request's latency in `histogram`, or else counts its error and gives `None`.
    async fn timed(
        &self,
        request: impl Future<Output = Result<Reply, Error>>,
        histogram: fn(&mut Totals) -> &mut Histogram<u64>,
    ) -> Option<Reply> {
        let started = Instant::now();
        match request.await.and_then(Reply::into_success) {
            Ok(reply) => {
                let latency_us = started.elapsed().as_micros() as u64;
                histogram(&mut self.totals.lock()).saturating_record(latency_us);
                Some(reply)
            }
            Err(error) => {
                self.note_error(error).await;
                None
            }
        }
    }

    async fn note_error(&self, error: Error) {
        if !error.is_transient() {
            self.stop();
        }

        {
            let mut totals = self.totals.lock();
            totals.errors += 1;
            // The error that stopped the run is the one to report.
            if totals.last_error.as_ref().is_none_or(Error::is_transient) {
                totals.last_error = Some(error);
            }
        }
        sleep(ERROR_PAUSE).await;
    }
}
