//! The model's rules for moving a message to another queue: dead letters and redrives.

use std::collections::HashSet;

use quorate_state_machine::proto::{DeadLetterReason, Redrive};
use quorate_state_machine::{DeadLetter, Outcome};

use super::Model;
use super::message::{Message, after};
use crate::property::answer::Answer;

impl Model {
    pub(super) fn dead_letter_queue(&self, path: &str) -> Option<String> {
        let name = self.queues[path].setting("_dead_letter_queue")?;
        Some(in_same_project(path, name.trim_matches('"'))).filter(|target| target != path)
    }

    /// The message has been taken out of the queue at `path`.
    pub(super) fn bury(&mut self, path: &str, mut message: Message, reason: DeadLetterReason) {
        let target = self.dead_letter_queue(path).unwrap();
        message.dead_letter = Some(DeadLetter {
            queue: path.split_once('/').unwrap().1.into(),
            reason,
            at_ms: self.has_version_2.then_some(self.now_ms),
            tries: message.tries,
        });

        match self.queues[path].number("_dead_letter_queue_messages_ttl") {
            Some(ttl_s) => {
                if !self.has_version_2 {
                    message.posted_ms = self.now_ms;
                }
                message.life_from_ms = self.now_ms;
                message.ttl_s = ttl_s;
            }
            None => self.renew_life(&mut message, path, &target),
        }
        self.arrive(message, path, target);
    }

    fn renew_life(&mut self, message: &mut Message, source: &str, target: &str) {
        if !self.has_version_2 {
            return;
        }

        let target = self.queues.get(target);
        let ttl_s = target
            .and_then(|target| {
                target
                    .number("_default_message_ttl")
                    .or(target.server_ttl_s)
            })
            .or(self.queues[source].server_ttl_s)
            .unwrap_or(message.ttl_s);
        let from_ms = self.now_ms.max(message.visible_ms);

        if message.ends_ms() > after(from_ms, ttl_s) {
            self.met.insert("move keeps a longer life");
        } else {
            self.met.insert("move starts a new life");
            message.life_from_ms = from_ms;
            message.ttl_s = ttl_s;
        }
    }

    fn arrive(&mut self, mut message: Message, source: &str, target: String) {
        message.holder = None;
        message.tries_here = 0;
        message.queue_time_ms = self.now_ms.max(message.deliver_at_ms.unwrap_or(0));

        let server_ttl_s = self.queues[source].server_ttl_s;
        let target = self.queues.entry(target).or_default();
        target.server_ttl_s = target.server_ttl_s.or(server_ttl_s);
        if self.has_version_2 {
            message.wait_for_group(&target.messages, self.now_ms);
        }
        target.messages.push(message);
    }

    /// The queues are short enough for one step.
    pub(super) fn redrive(&mut self, path: &str, redrive: &Redrive) -> Answer {
        let named = redrive.to.as_ref().map(|name| in_same_project(path, name));
        if let Some(named) = &named {
            self.queues.entry(named.clone()).or_default();
        }

        let messages = std::mem::take(&mut self.queue(path).messages);
        let asked = match redrive.ids.len() {
            0 => messages.len(),
            count => count,
        };

        let mut moved = 0;
        let mut staying_groups = HashSet::new();
        for mut message in messages {
            let home = message
                .dead_letter
                .as_ref()
                .map(|dead| in_same_project(path, &dead.queue));
            let may_leave = (redrive.ids.is_empty() || redrive.ids.contains(&message.id.0))
                && message.holder.is_none()
                && (message.group == 0 || !staying_groups.contains(&message.group));
            let Some(target) = named
                .clone()
                .or(home)
                .filter(|target| target != path && may_leave)
            else {
                staying_groups.insert(message.group);
                self.queue(path).messages.push(message);
                continue;
            };

            self.note(named.is_some(), "redriven elsewhere");
            self.note(named.is_none(), "redriven home");
            self.note(!redrive.ids.is_empty(), "redriven by id");
            if !self.has_version_2 {
                message.visible_ms = self.now_ms;
            }
            self.note(message.visible_ms > self.now_ms, "redriven with its delay");

            message.tries = 0;
            message.error.clear();
            message.dead_letter = None;
            self.renew_life(&mut message, path, &target);
            self.arrive(message, path, target);
            moved += 1;
        }

        Answer::Plain(Outcome::Redriven {
            moved,
            skipped: asked as u64 - moved,
            rest: None,
        })
    }
}

fn in_same_project(path: &str, name: &str) -> String {
    format!("{}/{name}", path.split_once('/').unwrap().0)
}
