//! Random commands of SQS. Its minutes and hours are seconds here, so that runs reach their ends.

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{
    CancelMoveTask, ChangeVisibility, Clear, Command, Configure, Idempotency, NewMessage,
    PatchMetadata, Post, QueueDocuments, QueueSettings, Receipt, Receive, Revision, SendMessages,
    StartMoveTask,
};
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::property::workload::{SERVER_TTL_S, Workload};
use crate::{commands, sqs_commands};

impl Workload<'_> {
    pub fn sqs_command(&mut self, path: &str) -> Command {
        let name = commands::queue(path);
        let config = self.view.queue_config(&name).unwrap();
        let revision = config.map(|config| config.revision);

        let action = match self.rng.random_range(0..100) {
            0..50 if revision.is_none() => Action::Configure(self.configure(None)),
            0..24 => Action::Send(self.send(path)),
            24..56 => Action::Receive(Receive {
                visibility_s: self.maybe(Self::visibility_s),
                ..sqs_commands::receive(self.rng.random_range(1..8), self.secret())
            }),
            56..70 => sqs_commands::delete(self.receipts_for(path)),
            70..86 => Action::ChangeVisibility(ChangeVisibility {
                hidden_max_s: 30,
                undelivered: self.rng.random_bool(0.25),
                ..sqs_commands::change_visibility(&self.receipts_for(path), self.visibility_s())
            }),
            86..94 => Action::Configure(self.configure(revision)),
            94..97 => Action::StartMoveTask(StartMoveTask {
                id: self.rng.random_range(0..2),
                to: self.maybe(|this| this.queue_name().into()),
                per_second: self.rng.random_range(0..4),
                ..Default::default()
            }),
            97..99 => Action::CancelMoveTask(CancelMoveTask {
                id: self.rng.random_range(0..2),
                ..Default::default()
            }),
            _ => Action::Clear(Clear {
                pause_s: 200,
                ..Default::default()
            }),
        };

        let is_attempt =
            matches!(action, Action::Receive(_)) && name.is_fifo() && self.rng.random_bool(0.5);
        let attempt = is_attempt.then(|| Idempotency {
            // Apart from the keys of posts and claims, which are small numbers.
            key_high: u64::MAX - u64::from(path.as_bytes()[2]),
            key_low: self.rng.random_range(0..2),
            window_s: 40,
            ..Default::default()
        });
        Command {
            idempotency: attempt,
            ..commands::on(path, action)
        }
    }

    fn configure(&mut self, revision: Option<Revision>) -> Configure {
        let settings = QueueSettings {
            visibility_s: self.visibility_s(),
            message_bytes_max: 2,
            deduplicates_by_content: self.rng.random_bool(0.8),
            deduplicates_by_group: self.rng.random(),
            ..Default::default()
        };
        let documents = QueueDocuments {
            policy: "p".repeat(self.rng.random_range(0..3)),
            ..Default::default()
        };
        Configure {
            revision: revision.filter(|_| self.rng.random_bool(0.9)),
            settings: Some(settings),
            documents: Some(documents),
            metadata: Some(PatchMetadata {
                bytes_max: 1000,
                ..self.patch()
            }),
            ..Default::default()
        }
    }

    fn send(&mut self, path: &str) -> SendMessages {
        let is_fifo = commands::queue(path).is_fifo();
        let mut messages = Vec::new();
        let mut terms = Vec::new();
        for _ in 0..self.rng.random_range(1..=10) {
            let has_delay = !is_fifo && self.rng.random_bool(0.2);
            let message = NewMessage {
                group: self.rng.random_range(u64::from(is_fifo)..4),
                delay_s: has_delay.then(|| self.rng.random_range(0..40)),
                ..commands::message(&self.rng.random_range(0..105).to_string())
            };
            let id = self.rng.random_range(0..60).to_string();
            let id = self.rng.random_bool(0.8).then_some(id.as_str());
            terms.push(sqs_commands::terms(path, &message, id));
            messages.push(message);
        }

        let post = Post {
            default_ttl_s: SERVER_TTL_S,
            ..commands::post(messages)
        };
        SendMessages {
            deduplication_window_s: 20,
            ..sqs_commands::send(post, terms)
        }
    }

    /// Mostly recent ones of this queue. Some are another's, and some have a wrong key.
    fn receipts_for(&mut self, path: &str) -> Vec<Receipt> {
        let name = commands::queue(path);
        let takes_any = self.rng.random_bool(0.1);
        let newest_first = self.receipts.iter().rev();
        let recent: Vec<_> = newest_first
            .filter(|(queue, _)| takes_any || *queue == name)
            .map(|(_, receipt)| *receipt)
            .take(12)
            .collect();

        let count = self.rng.random_range(1..4);
        let pick = |_| {
            let mut receipt = recent.choose(self.rng).copied().unwrap_or_default();
            receipt.key ^= u64::from(self.rng.random_bool(0.05));
            receipt
        };
        (0..count).map(pick).collect()
    }

    fn visibility_s(&mut self) -> u32 {
        if self.rng.random_bool(0.2) {
            0
        } else {
            self.seconds()
        }
    }

    fn secret(&mut self) -> u64 {
        self.rng.random_range(1..u64::MAX / 2)
    }
}
