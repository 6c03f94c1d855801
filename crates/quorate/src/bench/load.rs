//! The benchmark's producers and consumers, and what they count.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use parking_lot::Mutex;
use quorate_client::{BenchClient, Error, Reply};
use rand::{Rng, RngExt};
use tokio::sync::Notify;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::arguments::Arguments;
use super::protocol::{Delete, Protocol};

/// Bodies are cut from a random text this much longer than a post, so that no window of a
/// compressor sees one twice.
const SPARE_TEXT_BYTES: usize = 16 << 20;
const LATENCY_US_MAX: u64 = 3_600_000_000;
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
    protocol: Arc<dyn Protocol>,
    batch: u64,
    text_bytes: usize,
    messages_max: u64,
    /// `None` without consumers.
    backlog_max: Option<u64>,
    random_text: Vec<u8>,
    totals: Mutex<Totals>,
    backlog_shrank: Notify,
    stop: CancellationToken,
}

impl Load {
    pub fn new(arguments: &Arguments, protocol: Arc<dyn Protocol>) -> Self {
        const ALPHABET: &[u8; 64] =
            b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
        let mut random_text = vec![0; arguments.body_size as usize + SPARE_TEXT_BYTES];
        rand::rng().fill_bytes(&mut random_text);
        for byte in &mut random_text {
            *byte = ALPHABET[usize::from(*byte % 64)];
        }

        Self {
            protocol,
            batch: arguments.batch.into(),
            text_bytes: arguments.text_bytes(),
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
        let mut body = Vec::new();

        while let Some(count) = self.next_post().await {
            let texts: Vec<_> = (0..count).map(|_| self.random_text()).collect();
            body.clear();
            let route = self.protocol.post(&texts, &mut body);
            let post = self.checked(route.send(&mut client, &body));
            let reply = self.timed(post, |totals| &mut totals.post).await;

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

    fn random_text(&self) -> &[u8] {
        let start = rand::rng().random_range(..SPARE_TEXT_BYTES);
        &self.random_text[start..start + self.text_bytes]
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
        while !self.stop.is_cancelled() {
            let (route, body) = self.protocol.claim();
            let claim = route.send(&mut client, body);
            let Some(reply) = self.timed(claim, |totals| &mut totals.claim).await else {
                client.fail_over();
                continue;
            };

            match self.protocol.deletes(&reply) {
                Ok(deletes) if deletes.is_empty() => sleep(EMPTY_QUEUE_PAUSE).await,
                Ok(deletes) => self.delete(&mut client, deletes).await,
                Err(error) => self.note_error(error).await,
            }
        }
    }

    async fn delete(&self, client: &mut BenchClient, deletes: Vec<Delete>) {
        for delete in deletes {
            loop {
                let request = self.checked(delete.route.send(client, &delete.body));
                match self.timed(request, |totals| &mut totals.delete).await {
                    Some(_) => break,
                    None if self.stop.is_cancelled() => return,
                    None => client.fail_over(),
                }
            }
            self.note_delete(delete.message_count);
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

    async fn checked(
        &self,
        request: impl Future<Output = Result<Reply, Error>>,
    ) -> Result<Reply, Error> {
        let reply = request.await?;
        self.protocol.check(&reply)?;
        Ok(reply)
    }

    /// Records a request's latency in `histogram`, or else counts its error and gives `None`.
    async fn timed(
        &self,
        request: impl Future<Output = Result<Reply, Error>>,
        histogram: fn(&mut Totals) -> &mut Histogram<u64>,
    ) -> Option<Reply> {
        let started = Instant::now();
        match request.await {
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
