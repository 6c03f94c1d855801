//! The benchmark's clients.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use http::{Method, StatusCode};
use parking_lot::Mutex;
use quorate_client::{Error, LeanClient, Reply};
use rand::{Rng, RngExt};
use serde::Deserialize;
use tokio::sync::Notify;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{Arguments, Deletes};

/// Bodies are cut from a pool this much larger than a post, so that no window of a compressor sees
/// one twice.
const POOL_SPARE_BYTES: usize = 16 << 20;
const CLAIM_TERMS: &[u8] = br#"{"ttl":60,"grace":60}"#;
const EMPTY_QUEUE_PAUSE: Duration = Duration::from_millis(1);
const ERROR_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct Tally {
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

pub struct Load {
    path: String,
    batch: u64,
    body_bytes: usize,
    deletes: Deletes,
    messages_max: u64,
    /// `None` without consumers.
    backlog_max: Option<u64>,
    pool: Vec<u8>,
    tally: Mutex<Tally>,
    backlog_has_room: Notify,
    stop: CancellationToken,
}

#[derive(Deserialize)]
struct Claimed<'a> {
    #[serde(borrow)]
    messages: Vec<Held<'a>>,
}

#[derive(Deserialize)]
struct Held<'a> {
    id: &'a str,
    href: &'a str,
}

impl Load {
    pub fn new(arguments: &Arguments, path: String) -> Self {
        const ALPHABET: &[u8; 64] =
            b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
        let mut pool = vec![0; arguments.body_size as usize + POOL_SPARE_BYTES];
        rand::rng().fill_bytes(&mut pool);
        pool.iter_mut()
            .for_each(|byte| *byte = ALPHABET[usize::from(*byte % 64)]);
        let histogram = || Histogram::new_with_max(3_600_000_000, 3).expect("the bounds are valid");
        let (post, claim, delete) = (histogram(), histogram(), histogram());
        Self {
            path,
            batch: arguments.batch.into(),
            body_bytes: arguments.body_size as usize,
            deletes: arguments.delete.unwrap_or(if arguments.batch == 1 {
                Deletes::Each
            } else {
                Deletes::Bulk
            }),
            messages_max: arguments.messages.unwrap_or(u64::MAX),
            backlog_max: (arguments.consumers > 0).then_some(arguments.max_backlog),
            pool,
            tally: Mutex::new(Tally {
                posted: 0,
                deleted: 0,
                errors: 0,
                last_error: None,
                post,
                claim,
                delete,
                posting: 0,
            }),
            backlog_has_room: Notify::new(),
            stop: CancellationToken::new(),
        }
    }

    pub fn tally(&self) -> Tally {
        self.tally.lock().clone()
    }

    pub fn stop(&self) {
        self.stop.cancel();
    }

    pub async fn finished(&self) {
        self.stop.cancelled().await;
    }

    /// A refusal that trying again would not cure.
    pub fn fatal_error(&self) -> Option<Error> {
        self.tally
            .lock()
            .last_error
            .clone()
            .filter(|error| !error.is_transient())
    }

    pub async fn produce(self: Arc<Self>, mut client: LeanClient) {
        let (path, mut body) = (format!("{}/messages", self.path), Vec::new());
        while let Some(count) = self.next_post().await {
            self.write_post(count, &mut body);
            let posted = self
                .timed(client.send(&Method::POST, &path, &body), |tally| {
                    &mut tally.post
                })
                .await;
            {
                let mut tally = self.tally.lock();
                tally.posting -= count;
                tally.posted += if posted.is_some() { count } else { 0 };
                if self.backlog_max.is_none() && tally.posted >= self.messages_max {
                    self.stop();
                }
            }
            if posted.is_none() {
                client.fail_over();
            }
        }
    }

    /// Waits for room in the backlog, and says how many messages to post.
    async fn next_post(&self) -> Option<u64> {
        while !self.stop.is_cancelled() {
            {
                let mut tally = self.tally.lock();
                if self.backlog_max.is_none_or(|backlog_max| {
                    tally.posted.saturating_sub(tally.deleted) <= backlog_max
                }) {
                    let count = self
                        .batch
                        .min(self.messages_max - tally.posted - tally.posting);
                    tally.posting += count;
                    return (count > 0).then_some(count);
                }
            }
            self.stop
                .run_until_cancelled(self.backlog_has_room.notified())
                .await;
        }
        None
    }

    fn write_post(&self, count: u64, body: &mut Vec<u8>) {
        body.clear();
        body.extend(br#"{"messages":["#);
        for index in 0..count {
            body.extend(if index == 0 {
                &br#"{"body":""#[..]
            } else {
                br#",{"body":""#
            });
            // The quotes are part of the body.
            body.extend_from_slice(
                &self.pool[rand::rng().random_range(..POOL_SPARE_BYTES)..][..self.body_bytes - 2],
            );
            body.extend(br#""}"#);
        }
        body.extend(b"]}");
    }

    pub async fn consume(self: Arc<Self>, mut client: LeanClient) {
        let path = format!("{}/claims?limit={}", self.path, self.batch);
        while !self.stop.is_cancelled() {
            match self
                .timed(client.send(&Method::POST, &path, CLAIM_TERMS), |tally| {
                    &mut tally.claim
                })
                .await
            {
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

    async fn delete(&self, client: &mut LeanClient, messages: &[Held<'_>]) {
        for group in messages.chunks(if self.deletes == Deletes::Bulk {
            messages.len().max(1)
        } else {
            1
        }) {
            let path = match (self.deletes, group[0].href.rsplit_once('=')) {
                (Deletes::Bulk, Some((_, claim_id))) => {
                    let ids: Vec<_> = group.iter().map(|message| message.id).collect();
                    format!(
                        "{}/messages?ids={}&claim_ids={claim_id}",
                        self.path,
                        ids.join(",")
                    )
                }
                _ => group[0].href.to_owned(),
            };
            while self
                .timed(client.send(&Method::DELETE, &path, &[]), |tally| {
                    &mut tally.delete
                })
                .await
                .is_none()
            {
                if self.stop.is_cancelled() {
                    return;
                }
                client.fail_over();
            }
            let mut tally = self.tally.lock();
            tally.deleted += group.len() as u64;
            if tally.deleted >= self.messages_max {
                self.stop();
            }
            if self.backlog_max.is_some_and(|backlog_max| {
                tally.posted.saturating_sub(tally.deleted) <= backlog_max
            }) {
                self.backlog_has_room.notify_one();
            }
        }
    }

    async fn timed(
        &self,
        request: impl Future<Output = Result<Reply, Error>>,
        histogram: fn(&mut Tally) -> &mut Histogram<u64>,
    ) -> Option<Reply> {
        let started = Instant::now();
        match request.await.and_then(Reply::into_success) {
            Ok(reply) => {
                histogram(&mut self.tally.lock())
                    .saturating_record(started.elapsed().as_micros() as u64);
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
            let mut tally = self.tally.lock();
            tally.errors += 1;
            tally.last_error = tally
                .last_error
                .take()
                .filter(|earlier| !earlier.is_transient())
                .or(Some(error));
        }
        sleep(ERROR_PAUSE).await;
    }
}
