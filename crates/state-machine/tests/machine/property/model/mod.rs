//! The rules once more, as plainly as they can be put: a list for each queue, searched from the
//! front, with everything expiring on time. Ids are opaque, so the model takes the new ones from
//! the machine.

mod claims;
mod message;
mod moves;
mod queue;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::new_message::Due;
use quorate_state_machine::proto::{Command, Post};
use quorate_state_machine::{Outcome, Refusal};

use super::answer::{Answer, pairs};
pub use message::Message;
use message::after;
pub use queue::Queue;

#[derive(Default)]
pub struct Model {
    pub now_ms: u64,
    pub has_version_2: bool,
    /// By `project/name`.
    pub queues: BTreeMap<String, Queue>,
    /// The rare rules that have come into play.
    pub met: BTreeSet<&'static str>,
    used_ids: HashSet<String>,
    kept: HashMap<[u64; 2], Kept>,
}

struct Kept {
    fingerprint: u64,
    ends_ms: u64,
    answer: Answer,
    path: String,
    queue_was_deleted: bool,
}

impl Model {
    pub fn advance_to(&mut self, stamp_ms: u64) {
        self.now_ms = self.now_ms.max(stamp_ms);
        self.queues
            .values_mut()
            .for_each(|queue| queue.expire(self.now_ms));
    }

    /// The right answer to `command`. Only new ids are taken from `actual`.
    pub fn apply(&mut self, command: &Command, actual: &Outcome) -> Answer {
        let Some(idempotency) = command.idempotency else {
            return self.act(command, actual);
        };
        self.advance_to(self.now_ms);
        match self.kept.get(&idempotency.key()) {
            Some(kept) if kept.ends_ms <= self.now_ms => _ = self.met.insert("key past its window"),
            Some(kept) if self.has_version_2 && kept.queue_was_deleted => {
                self.met.insert("key of a deleted queue");
            }
            Some(Kept {
                answer: Answer::Claim { id, .. },
                path,
                ..
            }) if self.has_version_2 && !self.queues[path].has_claim(*id) => {
                self.met.insert("key of an ended claim");
            }
            Some(kept) if kept.fingerprint != idempotency.fingerprint => {
                return Refusal::KeyReused.into();
            }
            Some(Kept { answer, .. }) => {
                self.met.insert(if matches!(answer, Answer::Claim { .. }) {
                    "kept claim"
                } else {
                    "kept post"
                });
                return answer.clone();
            }
            None => {}
        }

        let answer = self.act(command, actual);
        if matches!(
            answer,
            Answer::Claim { .. } | Answer::Plain(Outcome::Posted(_))
        ) {
            let fingerprint = idempotency.fingerprint;
            let ends_ms = after(self.now_ms, idempotency.window_s);
            let mut kept = Kept {
                fingerprint,
                ends_ms,
                answer: answer.clone(),
                path: path_of(command),
                queue_was_deleted: false,
            };
            if !self.has_version_2
                && let Answer::Claim { messages, .. } = &mut kept.answer
            {
                // Version 1 stores no details with an answer.
                messages
                    .iter_mut()
                    .for_each(|message| message.dead_letter = None);
            }
            self.kept.insert(idempotency.key(), kept);
        }
        answer
    }

    fn act(&mut self, command: &Command, actual: &Outcome) -> Answer {
        self.advance_to(self.now_ms);
        let now_ms = self.now_ms;
        let path = path_of(command);

        match (command.action.as_ref().unwrap(), self.queues.get_mut(&path)) {
            (Action::CreateQueue(create), None) => {
                self.queues.insert(
                    path,
                    Queue {
                        metadata: pairs(&create.metadata),
                        ..Queue::default()
                    },
                );
                return Answer::Plain(Outcome::QueueCreated);
            }
            (Action::DeleteQueue(_), _) => {
                self.queues.remove(&path);
                self.note_deleted(&path);
            }
            (Action::PurgeQueue(_), Some(queue)) => {
                queue.messages.clear();
                queue.claims.clear();
                // Version 1 leaves nothing by which to tell a purge from a deletion.
                if !self.has_version_2 {
                    self.note_deleted(&path);
                }
            }
            (Action::ReplaceMetadata(replace), Some(queue)) => {
                let old = std::mem::replace(&mut queue.metadata, pairs(&replace.metadata));
                for (key, value) in old {
                    if self.has_version_2 && key.starts_with('_') && queue.setting(&key).is_none() {
                        self.met.insert("reserved key spared");
                        queue.metadata.push((key, value));
                    }
                }
            }
            (Action::PatchMetadata(patch), Some(queue)) => return queue.patch(patch),
            (Action::ReplaceMetadata(_) | Action::PatchMetadata(_), None) => {
                return Refusal::NoSuchQueue.into();
            }
            (Action::Post(post), None) if !post.create_queue => return Refusal::NoSuchQueue.into(),
            (Action::Post(post), _) => return self.post(path, post, actual),
            (Action::Claim(claim), Some(_)) => return self.claim(&path, claim, actual),
            (Action::Claim(_), None) => return Answer::Plain(Outcome::Claimed(None)),
            (Action::Renew(renew), Some(queue)) => return queue.renew(renew, now_ms),
            (Action::Renew(_), None) => return Refusal::NoSuchClaim.into(),
            (Action::Release(release), Some(_)) => return self.release(&path, release),
            (Action::Release(release), None) if release.dead_letter => {
                return Refusal::NoSuchClaim.into();
            }
            (Action::Redrive(redrive), Some(_)) => return self.redrive(&path, redrive),
            (Action::Redrive(_), None) => return Refusal::NoSuchQueue.into(),
            (Action::Delete(delete), Some(queue)) => return queue.delete(delete),
            (Action::Pop(pop), Some(_)) => return self.pop(&path, pop.limit),
            (Action::Pop(_), None) => return Answer::Popped(Vec::new()),
            (Action::RaiseVersion(raise), _) => self.has_version_2 |= raise.version >= 2,
            (Action::CreateQueue(_), Some(_)) | (Action::Settle(_) | Action::Sweep(_), _) => {}
            (Action::PurgeQueue(_) | Action::Release(_) | Action::Delete(_), None) => {}
            (action, _) => panic!("the model has no rule for {action:?}"),
        }
        Answer::Plain(Outcome::Done)
    }

    fn post(&mut self, path: String, post: &Post, actual: &Outcome) -> Answer {
        let queue = self.queues.entry(path).or_default();
        let setting = |key| queue.number(key).filter(|_| post.use_policy);
        let default_ttl_s = setting("_default_message_ttl");
        let default_delay_s = setting("_default_message_delay");
        if let Some(bytes_max) = setting("_max_messages_post_size").map(u64::from)
            && post.request_bytes > bytes_max
        {
            return Refusal::PostTooLarge {
                bytes: post.request_bytes,
                bytes_max,
            }
            .into();
        }

        let Outcome::Posted(ids) = actual else {
            panic!("a valid post gave {actual:?}")
        };
        assert_eq!(ids.len(), post.messages.len());
        for (&id, new) in ids.iter().zip(&post.messages) {
            assert!(
                self.used_ids.insert(id.to_string()),
                "{id} was given out twice"
            );
            let delay_s = default_delay_s
                .filter(|&delay_s| delay_s > 0)
                .map_or(0, |s| new.delay_s.unwrap_or(s));
            let deliver_at_ms = new.due.map(|due| match due {
                Due::DeliverInS(seconds) => after(self.now_ms, seconds),
                Due::DeliverAtMs(at_ms) => at_ms.max(self.now_ms),
            });

            let mut message = Message {
                id,
                client: post.client_low,
                body: new.body.clone(),
                group: new.group,
                priority: new.priority.unwrap_or(4),
                holder: None,
                place_in_claim: 0,
                posted_ms: self.now_ms,
                life_from_ms: deliver_at_ms.unwrap_or(self.now_ms),
                ttl_s: new.ttl_s.or(default_ttl_s).unwrap_or(post.default_ttl_s),
                visible_ms: deliver_at_ms.unwrap_or(after(self.now_ms, delay_s)),
                queue_time_ms: deliver_at_ms.unwrap_or(self.now_ms),
                deliver_at_ms,
                tries: 0,
                tries_here: 0,
                error: String::new(),
                dead_letter: None,
            };

            if self.has_version_2 {
                queue.server_ttl_s = Some(post.default_ttl_s);
                if message.outlive_delay(self.now_ms) {
                    self.met.insert("post delayed past the ttl");
                }

                if message.wait_for_group(&queue.messages, self.now_ms) {
                    self.met.insert("life starts with its group");
                }
            }
            queue.messages.push(message);
        }
        Answer::Plain(Outcome::Posted(ids.clone()))
    }

    fn note_deleted(&mut self, path: &str) {
        for kept in self.kept.values_mut() {
            kept.queue_was_deleted |= kept.path == path;
        }
    }

    fn queue(&mut self, path: &str) -> &mut Queue {
        self.queues.get_mut(path).unwrap()
    }

    fn note(&mut self, is_met: bool, situation: &'static str) {
        self.met.extend(is_met.then_some(situation));
    }
}

fn path_of(command: &Command) -> String {
    let path = command
        .queue
        .as_ref()
        .map(|queue| format!("{}/{}", queue.project, queue.name));
    path.unwrap_or_default()
}
