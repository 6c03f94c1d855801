//! The model's rules for handing messages out and taking them back.

use quorate_state_machine::proto::{Claim, ClaimId, DeadLetterReason, Release};
use quorate_state_machine::{Outcome, Refusal};

use super::Model;
use super::message::after;
use super::queue::LiveClaim;
use crate::property::answer::Answer;

impl Model {
    pub(super) fn claim(&mut self, path: &str, claim: &Claim, actual: &Outcome) -> Answer {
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

        let tries_max = self
            .dead_letter_queue(path)
            .and(self.queues[path].number("_max_claim_count"))
            .unwrap_or(u32::MAX);

        let mut held = Vec::new();
        while held.len() < claim.limit as usize {
            let Some(index) = self.queues[path].next(now_ms, Some(id)) else {
                let messages = &self.queues[path].messages;
                let has_ready = messages.iter().any(|message| message.is_ready(now_ms));
                self.note(has_ready, "held back by its group");
                break;
            };

            let tries_here = self.queues[path].messages[index].tries_here;
            if tries_here >= tries_max {
                let message = self.queue(path).messages.remove(index);
                self.note(message.group == 0, "dead letter");
                self.note(message.group != 0, "dead letter of a group");
                self.bury(path, message, DeadLetterReason::MaxClaimCount);
                continue;
            }

            let goes_alone = self.has_version_2 && tries_here + 1 >= tries_max;
            if goes_alone && !held.is_empty() {
                self.met.insert("stopped before a last try");
                break;
            }

            self.note_order(path, index, id);
            let message = &mut self.queue(path).messages[index];
            message.holder = Some(id);
            message.place_in_claim = held.len();
            message.tries += 1;
            message.tries_here += 1;
            message.live_until(
                after(now_ms, claim.ttl_s + claim.grace_s),
                claim.message_ttl_max_s,
            );
            held.push(message.seen(now_ms));

            if goes_alone {
                self.note(claim.limit > 1, "stopped after a last try");
                break;
            }
        }

        if held.is_empty() {
            return Answer::Plain(Outcome::Claimed(None));
        }
        assert!(
            self.used_ids.insert(id.to_string()),
            "{id} was given out twice"
        );
        self.queue(path).claims.push(live);
        Answer::Claim {
            id,
            ttl_s: claim.ttl_s,
            age_s: 0,
            messages: held,
        }
    }

    /// Notes what is rare in `claim` taking the message at `index`.
    fn note_order(&mut self, path: &str, index: usize, claim: ClaimId) {
        let messages = &self.queues[path].messages;
        let taken = &messages[index];
        for earlier in &messages[..index] {
            if taken.group != 0 && earlier.group == taken.group && earlier.holder == Some(claim) {
                self.met.insert("several of a group");
            } else if earlier.group == 0 && earlier.is_ready(self.now_ms) {
                self.met.insert(if earlier.priority < taken.priority {
                    "overtook by priority"
                } else {
                    "overtook by due time"
                });
            }
        }
    }

    pub(super) fn pop(&mut self, path: &str, limit: u32) -> Answer {
        let now_ms = self.now_ms;
        let queue = self.queue(path);
        let popped = (0..limit).map_while(|_| {
            let index = queue.next(now_ms, None)?;
            Some(queue.messages.remove(index).seen(now_ms))
        });
        Answer::Popped(popped.collect())
    }

    pub(super) fn release(&mut self, path: &str, release: &Release) -> Answer {
        let now_ms = self.now_ms;
        let id = release.claim.unwrap();
        if release.dead_letter && self.dead_letter_queue(path).is_none() {
            return Refusal::NoDeadLetterQueue.into();
        }
        if release.dead_letter && !self.queues[path].has_claim(id) {
            return Refusal::NoSuchClaim.into();
        }

        let queue = self.queues.get_mut(path).unwrap();
        queue.claims.retain(|live| live.id != id);
        for message in queue
            .messages
            .iter_mut()
            .filter(|message| message.holder == Some(id))
        {
            let delay_s = release
                .message_delays_s
                .get(&message.id.0)
                .unwrap_or(&release.delay_s);
            message.visible_ms = after(now_ms, *delay_s);
            message.tries -= u32::from(release.undelivered);
            message.tries_here -= u32::from(release.undelivered);
            self.met.extend((*delay_s > 0).then_some("delayed release"));

            if self.has_version_2 && message.outlive_delay(now_ms) {
                self.met.insert("release delayed past the ttl");
            }
            if !release.error.is_empty() {
                self.met
                    .extend((!message.error.is_empty()).then_some("error replaced"));
                message.error = release.error.clone();
            }
        }

        if release.dead_letter {
            let mut rejected: Vec<_> = queue
                .messages
                .extract_if(.., |message| message.holder == Some(id))
                .collect();
            rejected.sort_by_key(|message| message.place_in_claim);
            for message in rejected {
                self.met.insert("rejected");
                self.bury(path, message, DeadLetterReason::Rejected);
            }
        }
        Answer::Plain(Outcome::Done)
    }
}
