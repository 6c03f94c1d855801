//! The rules once more, as plainly as they can be put: a list for each queue, searched from the
//! front, with everything expiring on time. Ids are opaque, so the model takes the new ones from
//! the machine.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use bytes::Bytes;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{
    Claim, ClaimId, Command, Delete, Guard, Metadata, PatchMetadata, Post, Release, Renew,
};
use quorate_state_machine::{MessageId, Outcome, Refusal};

use super::answer::{Answer, Seen};

#[derive(Default)]
pub struct Model {
    pub now_ms: u64,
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
}

#[derive(Default)]
pub struct Queue {
    pub metadata: Vec<(String, String)>,
    pub messages: Vec<Message>,
    pub claims: Vec<LiveClaim>,
}

pub struct Message {
    pub id: MessageId,
    pub client: u64,
    pub holder: Option<ClaimId>,
    pub posted_ms: u64,
    pub visible_ms: u64,
    body: Bytes,
    ttl_s: u32,
    tries: u32,
    tries_here: u32,
    group: u64,
    /// The path of the queue that gave up on it.
    dead_letter_of: Option<String>,
}

#[derive(Clone, Copy)]
pub struct LiveClaim {
    pub id: ClaimId,
    pub started_ms: u64,
    pub ttl_s: u32,
}

fn after(start_ms: u64, seconds: u32) -> u64 {
    start_ms + u64::from(seconds) * 1000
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
        match self.kept.get(&idempotency.key()) {
            Some(kept) if kept.ends_ms <= self.now_ms => _ = self.met.insert("key past its window"),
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
            let kept = Kept {
                fingerprint,
                ends_ms,
                answer: answer.clone(),
            };
            self.kept.insert(idempotency.key(), kept);
        }
        answer
    }

    fn act(&mut self, command: &Command, actual: &Outcome) -> Answer {
        self.advance_to(self.now_ms);
        let now_ms = self.now_ms;
        let path = command
            .queue
            .as_ref()
            .map(|queue| format!("{}/{}", queue.project, queue.name))
            .unwrap_or_default();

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
            (Action::DeleteQueue(_), _) => drop(self.queues.remove(&path)),
            (Action::PurgeQueue(_), Some(queue)) => {
                queue.messages.clear();
                queue.claims.clear();
            }
            (Action::ReplaceMetadata(replace), Some(queue)) => {
                queue.metadata = pairs(&replace.metadata)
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
            (Action::Release(release), Some(queue)) => {
                self.met
                    .extend(queue.release(release, now_ms).then_some("delayed release"));
            }
            (Action::Redrive(redrive), Some(_)) => {
                return self.redrive(&path, redrive.to.as_deref());
            }
            (Action::Redrive(_), None) => return Refusal::NoSuchQueue.into(),
            (Action::Delete(delete), Some(queue)) => return queue.delete(delete),
            (Action::Pop(pop), Some(queue)) => {
                let takeable = queue.takeable(now_ms);
                let ready = queue
                    .messages
                    .extract_if(.., |message| takeable.contains(&message.id));
                return Answer::Popped(
                    ready
                        .take(pop.limit as usize)
                        .map(|message| message.seen(now_ms))
                        .collect(),
                );
            }
            (Action::Pop(_), None) => return Answer::Popped(Vec::new()),
            (Action::CreateQueue(_), Some(_))
            | (Action::Settle(_) | Action::Sweep(_) | Action::RaiseVersion(_), _) => {}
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
            queue.messages.push(Message {
                id,
                client: post.client_low,
                holder: None,
                posted_ms: self.now_ms,
                visible_ms: after(self.now_ms, delay_s),
                body: new.body.clone(),
                ttl_s: new.ttl_s.or(default_ttl_s).unwrap_or(post.default_ttl_s),
                tries: 0,
                tries_here: 0,
                group: new.group,
                dead_letter_of: None,
            });
        }
        Answer::Plain(Outcome::Posted(ids.clone()))
    }

    fn claim(&mut self, path: &str, claim: &Claim, actual: &Outcome) -> Answer {
        let now_ms = self.now_ms;
        let serial = if let Outcome::Claimed(Some(view)) = actual {
            view.id.serial
        } else {
            0
        };
        let id = ClaimId {
            serial,
            secret: claim.secret,
            ..Default::default()
        };
        let live = LiveClaim {
            id,
            started_ms: now_ms,
            ttl_s: claim.ttl_s,
        };

        let queue = self.queues.get_mut(path).unwrap();
        let target = queue
            .setting("_dead_letter_queue")
            .map(|name| in_same_project(path, name.trim_matches('"')));
        let target = target.filter(|target| target != path);
        let tries_max = target
            .as_ref()
            .and(queue.number("_max_claim_count"))
            .unwrap_or(u32::MAX);
        let dead_ttl_s = queue.number("_dead_letter_queue_messages_ttl");

        let mut held = Vec::new();
        let mut dead = Vec::new();
        let mut groups = HashSet::new();
        let takeable = queue.takeable(now_ms);
        for mut message in std::mem::take(&mut queue.messages) {
            if held.len() < claim.limit as usize && message.is_ready(now_ms) {
                if !takeable.contains(&message.id) {
                    self.met.insert("held back by its group");
                    queue.messages.push(message);
                    continue;
                }
                if message.tries_here >= tries_max {
                    dead.push(message);
                    continue;
                }
                if message.group != 0 && !groups.insert(message.group) {
                    self.met.insert("several of a group");
                }
                message.holder = Some(id);
                message.tries += 1;
                message.tries_here += 1;
                message.outlive(&live, claim.grace_s, claim.message_ttl_max_s);
                held.push(message.seen(now_ms));
            }
            queue.messages.push(message);
        }

        if !held.is_empty() {
            assert!(
                self.used_ids.insert(id.to_string()),
                "{id} was given out twice"
            );
            queue.claims.push(live);
        }

        for mut message in dead {
            self.met.insert(if message.group == 0 {
                "dead letter"
            } else {
                "dead letter of a group"
            });
            message.tries_here = 0;
            message.dead_letter_of = Some(path.to_owned());
            if let Some(ttl_s) = dead_ttl_s {
                message.posted_ms = now_ms;
                message.ttl_s = ttl_s;
            }
            self.queues
                .entry(target.clone().unwrap())
                .or_default()
                .messages
                .push(message);
        }

        if held.is_empty() {
            return Answer::Plain(Outcome::Claimed(None));
        }
        Answer::Claim {
            id,
            ttl_s: claim.ttl_s,
            age_s: 0,
            messages: held,
        }
    }

    /// The queues are short enough for one step.
    fn redrive(&mut self, path: &str, to: Option<&str>) -> Answer {
        let named = to.map(|name| in_same_project(path, name));
        if let Some(named) = &named {
            self.queues.entry(named.clone()).or_default();
        }

        let mut moved = 0;
        let mut skipped = 0;
        let mut staying_groups = HashSet::new();
        for mut message in std::mem::take(&mut self.queues.get_mut(path).unwrap().messages) {
            let target = named.clone().or(message.dead_letter_of.clone());
            let may_leave = message.holder.is_none()
                && (message.group == 0 || !staying_groups.contains(&message.group));
            let target = target.filter(|target| target != path && may_leave);
            if target.is_some() {
                self.met.insert(if named.is_some() {
                    "redriven elsewhere"
                } else {
                    "redriven home"
                });
                message.tries = 0;
                message.tries_here = 0;
                message.visible_ms = self.now_ms;
                message.dead_letter_of = None;
                moved += 1;
            } else {
                staying_groups.insert(message.group);
                skipped += 1;
            }
            self.queues
                .entry(target.unwrap_or(path.into()))
                .or_default()
                .messages
                .push(message);
        }
        Answer::Plain(Outcome::Redriven {
            moved,
            skipped,
            rest: None,
        })
    }
}

fn in_same_project(path: &str, name: &str) -> String {
    format!("{}/{name}", path.split_once('/').unwrap().0)
}

impl Queue {
    /// What one claim without a limit would get: the ready messages, but none behind a claimed or
    /// delayed one of its group.
    pub fn takeable(&self, now_ms: u64) -> HashSet<MessageId> {
        let mut takeable = HashSet::new();
        let mut stopped_groups = HashSet::new();
        for message in &self.messages {
            if !message.is_ready(now_ms) {
                stopped_groups.insert(message.group);
            } else if message.group == 0 || !stopped_groups.contains(&message.group) {
                takeable.insert(message.id);
            }
        }
        takeable
    }

    /// Says whether it delayed a message.
    fn release(&mut self, release: &Release, now_ms: u64) -> bool {
        self.claims.retain(|live| Some(live.id) != release.claim);
        let mut has_delayed = false;
        for message in self
            .messages
            .iter_mut()
            .filter(|message| message.holder == release.claim)
        {
            let delay_s = release
                .message_delays_s
                .get(&message.id.0)
                .unwrap_or(&release.delay_s);
            message.visible_ms = after(now_ms, *delay_s);
            message.tries -= u32::from(release.undelivered);
            message.tries_here -= u32::from(release.undelivered);
            has_delayed |= *delay_s > 0;
        }
        has_delayed
    }

    fn setting(&self, key: &str) -> Option<&str> {
        self.metadata
            .iter()
            .find(|(name, _)| name == key)
            .map(|(_, value)| value.as_str())
    }

    fn number(&self, key: &str) -> Option<u32> {
        self.setting(key).map(|value| value.parse().unwrap())
    }

    fn expire(&mut self, now_ms: u64) {
        self.claims
            .retain(|live| after(live.started_ms, live.ttl_s) > now_ms);
        self.messages
            .retain(|message| after(message.posted_ms, message.ttl_s) > now_ms);
        for message in &mut self.messages {
            message
                .holder
                .take_if(|holder| self.claims.iter().all(|live| live.id != *holder));
        }
    }

    fn patch(&mut self, patch: &PatchMetadata) -> Answer {
        let mut metadata = self.metadata.clone();
        for edit in &patch.edits {
            match (
                metadata.iter().position(|(key, _)| *key == edit.key),
                edit.value.clone(),
            ) {
                (None, _) if edit.must_exist => {
                    return Refusal::NoSuchMetadataKey(edit.key.clone()).into();
                }
                (None, value) => metadata.extend(value.map(|value| (edit.key.clone(), value))),
                (Some(index), Some(value)) => metadata[index].1 = value,
                (Some(index), None) => drop(metadata.remove(index)),
            }
        }

        let fields: Vec<_> = metadata
            .iter()
            .map(|(key, value)| format!("{key:?}:{value}"))
            .collect();
        let bytes = format!("{{{}}}", fields.join(",")).len() as u64;
        if bytes > patch.bytes_max {
            return Refusal::MetadataTooLarge {
                bytes,
                bytes_max: patch.bytes_max,
            }
            .into();
        }
        self.metadata = metadata.clone();
        Answer::Metadata(metadata)
    }

    fn renew(&mut self, renew: &Renew, now_ms: u64) -> Answer {
        let Some(live) = self
            .claims
            .iter_mut()
            .find(|live| Some(live.id) == renew.claim)
        else {
            return Refusal::NoSuchClaim.into();
        };
        live.started_ms = now_ms;
        live.ttl_s = renew.ttl_s.unwrap_or(live.ttl_s);
        for message in self
            .messages
            .iter_mut()
            .filter(|message| message.holder == renew.claim)
        {
            message.outlive(live, renew.grace_s, renew.message_ttl_max_s);
        }
        Answer::Plain(Outcome::Done)
    }

    fn delete(&mut self, delete: &Delete) -> Answer {
        let names_a_live_claim = self
            .claims
            .iter()
            .any(|live| delete.claims.contains(&live.id));
        let mut named: Vec<_> = self
            .messages
            .iter()
            .filter(|message| delete.ids.contains(&message.id.0))
            .collect();

        // Of several offenders, the refusal names the one posted first.
        named.sort_by_key(|message| message.id);
        for &Message { id, holder, .. } in named {
            let refusal = match delete.guard() {
                Guard::Unclaimed if holder.is_some() => Refusal::MessageClaimed(id),
                Guard::HeldByClaims
                    if holder.is_some_and(|holder| delete.claims.contains(&holder)) =>
                {
                    continue;
                }
                Guard::HeldByClaims if holder.is_some() && names_a_live_claim => {
                    Refusal::HeldByAnotherClaim(id)
                }
                Guard::HeldByClaims => Refusal::ClaimDoesNotHold(id),
                _ => continue,
            };
            return refusal.into();
        }

        self.messages
            .retain(|message| !delete.ids.contains(&message.id.0));
        Answer::Plain(Outcome::Done)
    }
}

impl Message {
    pub fn is_ready(&self, now_ms: u64) -> bool {
        self.holder.is_none() && self.visible_ms <= now_ms
    }

    pub fn seen(&self, now_ms: u64) -> Seen {
        Seen {
            id: self.id,
            ttl_s: self.ttl_s,
            age_s: (now_ms - self.posted_ms) / 1000,
            claim: self.holder,
            tries: self.tries,
            body: self.body.clone(),
        }
    }

    fn outlive(&mut self, live: &LiveClaim, grace_s: u32, ttl_max_s: u32) {
        let wanted_ms = after(live.started_ms, live.ttl_s + grace_s);
        while after(self.posted_ms, self.ttl_s) < wanted_ms && self.ttl_s < ttl_max_s {
            self.ttl_s += 1;
        }
    }
}

pub fn pairs(metadata: &Option<Metadata>) -> Vec<(String, String)> {
    metadata
        .iter()
        .flat_map(|all| &all.entries)
        .map(|entry| (entry.key.clone(), entry.value.clone()))
        .collect()
}
