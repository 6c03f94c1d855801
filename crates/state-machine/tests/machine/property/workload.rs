//! Random commands. Few queues and short times make them collide often.

use quorate_state_machine::View;
use quorate_state_machine::metadata::*;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::new_message::Due;
use quorate_state_machine::proto::{
    Claim, ClaimId, Command, CreateQueue, Delete, Guard, Idempotency, Metadata, MetadataEdit,
    NewMessage, PatchMetadata, Pop, Post, QueueName, Receipt, Redrive, Release, Renew,
    ReplaceMetadata,
};
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::model::{Model, Queue};
use crate::commands::{self, MESSAGE_TTL_MAX_S};

/// The last two would share a key if project and name were merely joined.
pub const QUEUES: [&str; 4] = ["p/a", "p/b", "p/qa", "pq/a"];
/// A server's default does not change from post to post, and version 2 relies on that for moves.
pub const SERVER_TTL_S: u32 = 45;
const SQS_QUEUES: [&str; 4] = ["p/a", "p/b", "p/a.fifo", "p/b.fifo"];
const KEYS: [&str; 8] = [
    DEFAULT_MESSAGE_TTL,
    DEFAULT_MESSAGE_DELAY,
    MAX_MESSAGES_POST_SIZE,
    MAX_CLAIM_COUNT,
    DEAD_LETTER_QUEUE,
    DEAD_LETTER_QUEUE_MESSAGES_TTL,
    DEAD_LETTER_ON_EXPIRY,
    "owner",
];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mix {
    Everything,
    /// Nothing expires and no queue is emptied, so only a delete or a pop may remove a message.
    Lossless,
    /// Some proposals run out of work, so commands meet queues with overdue timers. There are no
    /// dead letters or redrives, since the model cannot know how many messages a command moved
    /// before it stopped.
    Starved,
    /// Queues make dead letters of what expires. That happens when a timer is run, which the model
    /// cannot know, so it sits these runs out and the audit judges them.
    MovesOnExpiry,
    /// The commands of SQS among all the others. The model knows none of them, so the ledger and
    /// the audits judge these runs.
    Sqs,
    /// The same with proposals that run out of work, and with moves on expiry.
    SqsStarved,
}

impl Mix {
    pub fn has_sqs(self) -> bool {
        matches!(self, Self::Sqs | Self::SqsStarved)
    }

    pub fn is_starved(self) -> bool {
        matches!(self, Self::Starved | Self::SqsStarved)
    }

    pub fn has_moves_on_expiry(self) -> bool {
        matches!(self, Self::MovesOnExpiry | Self::SqsStarved)
    }

    pub fn queues(self) -> [&'static str; 4] {
        if self.has_sqs() { SQS_QUEUES } else { QUEUES }
    }
}

pub struct Workload<'a> {
    pub rng: &'a mut ChaCha8Rng,
    pub mix: Mix,
    pub model: &'a Model,
    /// Every id given out so far, most of them stale.
    pub message_ids: &'a [u64],
    pub claim_ids: &'a [ClaimId],
    pub receipts: &'a [(QueueName, Receipt)],
    pub view: View<'a>,
}

/// Commands that use up all the work of the proposal that they open.
pub fn use_up_work() -> Vec<Command> {
    let messages = vec![
        NewMessage {
            ttl_s: Some(0),
            ..Default::default()
        };
        2048
    ];
    vec![
        commands::on("ballast/q", Action::Post(commands::post(messages))),
        commands::run_due_timers("ballast/q"),
    ]
}

/// Makes two queues each other's dead-letter queue, and gives one more messages than an entry can
/// move, which all expire at once.
pub fn flood() -> Vec<Command> {
    let message = NewMessage {
        ttl_s: Some(1),
        delay_s: Some(0),
        ..Default::default()
    };
    let post = commands::post(vec![message; 1500]);

    let mut flood = Vec::new();
    for (path, target) in [("p/a", "b"), ("p/b", "a")] {
        let metadata = Some(commands::metadata([
            (DEAD_LETTER_QUEUE, format!("{target:?}")),
            (DEAD_LETTER_ON_EXPIRY, "true".into()),
        ]));
        flood.push(commands::on(path, Action::CreateQueue(Default::default())));
        flood.push(commands::on(
            path,
            Action::ReplaceMetadata(ReplaceMetadata {
                metadata,
                ..Default::default()
            }),
        ));
    }
    flood.push(commands::on("p/a", Action::Post(post)));
    flood
}

impl Workload<'_> {
    pub fn command(&mut self) -> Command {
        let path = *self.mix.queues().choose(self.rng).unwrap();
        if self.mix.has_sqs() && self.model.has_version_2 && self.rng.random_bool(0.7) {
            return self.sqs_command(path);
        }

        let missing = Queue::default();
        let queue = self.model.queues.get(path).unwrap_or(&missing);

        let action = match self.rng.random_range(0..104) {
            0..24 => Action::Post(self.post()),
            24..48 => Action::Claim(Claim {
                ttl_s: self.seconds(),
                grace_s: self.rng.random_range(0..10),
                message_ttl_max_s: self.ttl_max_s(),
                secret: self.rng.random(),
                ..commands::claim(self.rng.random_range(1..6))
            }),
            48..64 => Action::Delete(self.delete(queue)),
            64..72 => Action::Release(self.release(queue)),
            72..80 => Action::Renew(Renew {
                claim: Some(self.claim_id(queue)),
                ttl_s: self.maybe(Self::seconds),
                grace_s: self.rng.random_range(0..10),
                message_ttl_max_s: self.ttl_max_s(),
                ..Default::default()
            }),
            80..84 => Action::Pop(Pop {
                limit: self.rng.random_range(1..4),
                ..Default::default()
            }),
            84..87 => Action::CreateQueue(CreateQueue {
                metadata: Some(self.metadata()),
                ..Default::default()
            }),
            87..90 => Action::ReplaceMetadata(ReplaceMetadata {
                metadata: Some(self.metadata()),
                ..Default::default()
            }),
            90..94 => Action::PatchMetadata(self.patch()),
            94 if self.mix != Mix::Lossless => Action::PurgeQueue(Default::default()),
            95 if self.mix != Mix::Lossless => Action::DeleteQueue(Default::default()),
            96 => return commands::run_due_timers(path),
            100.. if self.mix != Mix::Starved => {
                let to = self.rng.random_bool(0.3).then(|| self.queue_name().into());
                Action::Redrive(Redrive {
                    to,
                    ids: self
                        .if_version_2(0.4, |this| this.redrive_ids(queue))
                        .unwrap_or_default(),
                    ..Default::default()
                })
            }
            _ => return commands::sweep(),
        };

        Command {
            idempotency: self.idempotency(path, &action),
            ..commands::on(path, action)
        }
    }

    /// The machine knows a request by its fingerprint alone, so a repeat need not be the same
    /// command.
    fn idempotency(&mut self, path: &str, action: &Action) -> Option<Idempotency> {
        let is_claim = matches!(action, Action::Claim(_));
        let takes_a_key = is_claim || matches!(action, Action::Post(_));
        if !takes_a_key || !self.rng.random_bool(0.25) {
            return None;
        }

        let queues = self.mix.queues();
        Some(Idempotency {
            key_high: queues.iter().position(|known| *known == path).unwrap() as u64,
            key_low: self.rng.random_range(0..2),
            fingerprint: is_claim.into(),
            window_s: 3 * self.seconds(),
            ..Default::default()
        })
    }

    fn release(&mut self, queue: &Queue) -> Release {
        let mut release = commands::release(self.claim_id(queue));
        release.undelivered = self.rng.random_bool(0.2);
        release.error = self
            .if_version_2(0.5, |this| "e".repeat(this.rng.random_range(1..20)))
            .unwrap_or_default();
        release.dead_letter = self.if_version_2(0.2, |_| ()).is_some();
        if release.dead_letter {
            return release;
        }

        release.delay_s = self.maybe(Self::seconds).unwrap_or(0);
        for message in queue
            .messages
            .iter()
            .filter(|message| message.holder == release.claim)
        {
            if self.rng.random_bool(0.2) {
                release
                    .message_delays_s
                    .insert(message.id.0, self.rng.random_range(0..10));
            }
        }
        release
    }

    /// Some that the queue holds and some that it may not, in no order.
    fn redrive_ids(&mut self, queue: &Queue) -> Vec<u64> {
        let held = queue.messages.sample(self.rng, 4);
        let mut ids: Vec<_> = held.map(|message| message.id.0).collect();
        let recent = &self.message_ids[self.message_ids.len().saturating_sub(40)..];
        for id in recent.sample(self.rng, 3) {
            if !ids.contains(id) {
                ids.push(*id);
            }
        }
        ids
    }

    pub fn queue_name(&mut self) -> &'static str {
        let names: &[&'static str] = if self.mix.has_sqs() {
            &["a", "b", "a.fifo", "b.fifo"]
        } else {
            &["a", "b", "qa"]
        };
        names.choose(self.rng).unwrap()
    }

    fn post(&mut self) -> Post {
        let count = self
            .rng
            .random_range(1..if self.mix == Mix::Starved { 30 } else { 6 });
        let messages = (0..count).map(|_| self.message());
        let post = commands::post(messages.collect());
        Post {
            client_low: self.rng.random_range(0..2),
            create_queue: self.rng.random_bool(0.8),
            use_policy: self.rng.random_bool(0.8),
            request_bytes: self.rng.random_range(0..12),
            default_ttl_s: if self.model.has_version_2 && self.mix != Mix::Lossless {
                SERVER_TTL_S
            } else {
                self.message_ttl_s()
            },
            ..post
        }
    }

    fn message(&mut self) -> NewMessage {
        let due = self.if_version_2(0.25, Self::due);
        NewMessage {
            ttl_s: self.maybe(Self::message_ttl_s),
            delay_s: self
                .maybe(|this| this.rng.random_range(0..20))
                .filter(|_| due.is_none()),
            due,
            priority: self.if_version_2(0.4, |this| *[0, 3, 4, 5, 9].choose(this.rng).unwrap()),
            group: self.maybe(|this| this.rng.random_range(1..4)).unwrap_or(0),
            ..commands::message(&self.rng.random::<u32>().to_string())
        }
    }

    /// Some are in the past, and many fall due together.
    fn due(&mut self) -> Due {
        let seconds = self.rng.random_range(0..25);
        if self.rng.random() {
            Due::DeliverInS(seconds)
        } else {
            Due::DeliverAtMs(
                (self.model.now_ms / 1000 + u64::from(seconds)).saturating_sub(5) * 1000,
            )
        }
    }

    fn delete(&mut self, queue: &Queue) -> Delete {
        let mut ids = Vec::new();
        let mut claims = Vec::new();
        for _ in 0..self.rng.random_range(1..4) {
            // Claims take from the front, so that is where the guards are tested.
            match queue.messages[..queue.messages.len().min(12)].choose(self.rng) {
                Some(message) if self.rng.random_bool(0.8) => {
                    ids.push(message.id.0);
                    claims.extend(message.holder.filter(|_| self.rng.random_bool(0.7)));
                }
                _ => ids.extend(self.message_ids.choose(self.rng)),
            }
        }
        if self.rng.random_bool(0.3) {
            claims.push(self.claim_id(queue));
        }

        let mut delete = commands::delete(ids, claims);
        if self.rng.random_bool(0.1) {
            delete.set_guard(Guard::None);
        }
        delete
    }

    /// A live claim, a recent one of any queue, or either with a wrong secret.
    fn claim_id(&mut self, queue: &Queue) -> ClaimId {
        let live = queue
            .claims
            .choose(self.rng)
            .map(|live| live.id)
            .filter(|_| self.rng.random_bool(0.7));
        let recent = &self.claim_ids[self.claim_ids.len().saturating_sub(10)..];
        let id = live
            .or(recent.choose(self.rng).copied())
            .unwrap_or_default();
        ClaimId {
            secret: id.secret ^ u64::from(self.rng.random_bool(0.05)),
            ..id
        }
    }

    fn metadata(&mut self) -> Metadata {
        commands::metadata(
            KEYS.into_iter()
                .filter_map(|key| Some((key, self.setting(key)?))),
        )
    }

    pub fn patch(&mut self) -> PatchMetadata {
        let keys: Vec<_> = KEYS.sample(self.rng, 2).copied().collect();
        let edits = keys.into_iter().map(|key| MetadataEdit {
            key: key.into(),
            value: self.setting(key),
            must_exist: self.rng.random_bool(0.3),
            ..Default::default()
        });
        PatchMetadata {
            edits: edits.collect(),
            bytes_max: self.rng.random_range(80..240),
            ..Default::default()
        }
    }

    fn setting(&mut self, key: &str) -> Option<String> {
        let value = match key {
            DEAD_LETTER_QUEUE if self.mix == Mix::Starved => return None,
            DEAD_LETTER_ON_EXPIRY if !self.model.has_version_2 => return None,
            DEAD_LETTER_ON_EXPIRY if self.mix == Mix::MovesOnExpiry => "true".into(),
            DEAD_LETTER_ON_EXPIRY if self.mix == Mix::SqsStarved => {
                return self.rng.random_bool(0.2).then(|| "true".into());
            }
            DEAD_LETTER_ON_EXPIRY => return self.rng.random_bool(0.2).then(|| "false".into()),
            DEAD_LETTER_QUEUE => format!("{:?}", self.queue_name()),
            MAX_CLAIM_COUNT => self.rng.random_range(0..4).to_string(),
            DEFAULT_MESSAGE_TTL | DEAD_LETTER_QUEUE_MESSAGES_TTL => {
                self.message_ttl_s().to_string()
            }
            MAX_MESSAGES_POST_SIZE => self.rng.random_range(8..12).to_string(),
            _ => self.rng.random_range(0..10).to_string(),
        };
        self.rng.random_bool(0.7).then_some(value)
    }

    pub fn seconds(&mut self) -> u32 {
        self.rng.random_range(1..30)
    }

    fn message_ttl_s(&mut self) -> u32 {
        if self.mix == Mix::Lossless {
            MESSAGE_TTL_MAX_S
        } else {
            self.rng.random_range(1..90)
        }
    }

    fn ttl_max_s(&mut self) -> u32 {
        self.maybe(Self::message_ttl_s).unwrap_or(MESSAGE_TTL_MAX_S)
    }

    fn if_version_2<T>(&mut self, chance: f64, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        (self.model.has_version_2 && self.rng.random_bool(chance)).then(|| make(self))
    }

    pub fn maybe<T>(&mut self, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.rng.random_bool(0.5).then(|| make(self))
    }
}
