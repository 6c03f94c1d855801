//! Compares every kind of read with the model.

use bytes::Bytes;
use quorate_state_machine::proto::ClaimId;
use quorate_state_machine::{
    Browse, BrowseMarker, ClientId, Listing, Marker, Message, MessageId, MessageState, QueueView,
    Selection, View,
};
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::answer::{Answer, Seen, pairs, seen};
use super::ledger::Ledger;
use super::model::{self, Model, Queue};
use crate::commands::{self, EVERYTHING};

/// The queue at `path` must have no timer due.
pub fn check(view: &View<'_>, path: &str, model: &Model, ledger: &Ledger, rng: &mut ChaCha8Rng) {
    let name = commands::queue(path);
    let expected = model.queues.get(path);
    check_project(view, &name.project, model);
    let metadata = view
        .metadata(&name)
        .unwrap()
        .map(|metadata| pairs(&Some(metadata)));
    assert_eq!(
        metadata.as_ref(),
        expected.map(|queue| &queue.metadata),
        "metadata of {path}"
    );

    let found = view.in_queue(&name, |actual| {
        let queue = Comparison {
            actual,
            expected: expected.unwrap(),
            now_ms: model.now_ms,
        };
        queue.check_stats();
        queue.check_messages(ledger, rng);
        Ok(())
    });
    assert_eq!(found.unwrap(), Ok(expected.map(drop)));
}

/// The queue at `path` must have overdue timers. They hide nothing but its stats.
pub fn check_overdue(
    view: &View<'_>,
    path: &str,
    model: &Model,
    ledger: &Ledger,
    rng: &mut ChaCha8Rng,
) {
    let name = commands::queue(path);
    let found = view.in_overdue_queue(&name, |actual| {
        Comparison {
            actual,
            expected: &model.queues[path],
            now_ms: model.now_ms,
        }
        .check_messages(ledger, rng);
        Ok(())
    });
    assert_eq!(found.unwrap(), Ok(Some(())));
    assert!(
        view.in_overdue_queue(&name, |queue| queue.stats())
            .unwrap()
            .is_err()
    );
}

/// Follows the markers to the end.
pub fn all_pages(queue: &QueueView<'_>, mut listing: Listing) -> Vec<Message> {
    let mut all = Vec::new();
    loop {
        let page = queue.list(&listing).unwrap();
        assert!(page.messages.len() <= listing.limit);
        let last = page
            .messages
            .last()
            .filter(|_| page.messages.len() == listing.limit);
        let next = page
            .resume_after
            .or(last.map(|message| Marker::Position(message.position)));
        all.extend(page.messages);
        let Some(next) = next else { return all };
        assert_ne!(next, listing.after, "the listing makes no progress");
        listing.after = next;
    }
}

fn check_project(view: &View<'_>, project: &str, model: &Model) {
    let prefix = format!("{project}/");
    let expected: Vec<_> = model
        .queues
        .keys()
        .filter_map(|path| path.strip_prefix(&prefix))
        .collect();
    let page = view.queues(project, "", 100, false).unwrap();
    assert_eq!(
        page.queues.iter().map(|(name, _)| name).collect::<Vec<_>>(),
        expected
    );
    assert_eq!(page.project_queue_count, expected.len() as u64);
}

struct Comparison<'a> {
    actual: &'a QueueView<'a>,
    expected: &'a Queue,
    now_ms: u64,
}

impl Comparison<'_> {
    fn those(&self, wanted: impl Fn(&model::Message) -> bool) -> Vec<Seen> {
        self.expected
            .messages
            .iter()
            .filter(|message| wanted(message))
            .map(|message| message.seen(self.now_ms))
            .collect()
    }

    fn check_messages(&self, ledger: &Ledger, rng: &mut ChaCha8Rng) {
        self.check_listing(rng);
        self.check_browsing();
        self.check_lookups(ledger, rng);
        ledger
            .claim_ids
            .iter()
            .rev()
            .take(8)
            .for_each(|&id| self.check_claim(id));
    }

    fn check_stats(&self) {
        let stats = self.actual.stats().unwrap();
        let messages = &self.expected.messages;
        assert_eq!(stats.total as usize, messages.len());
        assert_eq!(
            stats.claimed as usize,
            self.those(|message| message.holder.is_some()).len()
        );
        assert_eq!(
            stats.delayed as usize,
            self.those(|message| message.visible_ms > self.now_ms).len()
        );
        assert_eq!(
            self.actual.has_ready_messages(),
            self.expected.next(self.now_ms, None).is_some()
        );

        let end = |message: &model::Message| {
            let without_body = Seen {
                body: Bytes::new(),
                ..message.seen(self.now_ms)
            };
            (vec![without_body], message.posted_ms / 1000)
        };
        let expected = messages
            .first()
            .zip(messages.last())
            .map(|(oldest, newest)| [oldest, newest].map(end));
        let actual = stats
            .oldest_and_newest
            .map(|ends| ends.map(|(end, posted_s)| (seen(&[end]), posted_s)));
        assert_eq!(actual, expected);
    }

    fn check_listing(&self, rng: &mut ChaCha8Rng) {
        let all = self.those(|_| true);
        assert_eq!(seen(&all_pages(self.actual, EVERYTHING)), all);
        if !all.is_empty() {
            let index = rng.random_range(0..all.len());
            let listing = Listing {
                after: Marker::Message(all[index].id),
                ..EVERYTHING
            };
            assert_eq!(seen(&all_pages(self.actual, listing)), all[index + 1..]);
        }

        let listing = Listing {
            limit: rng.random_range(1..8),
            hidden_client: Some(ClientId(rng.random_range(0..3))),
            include_claimed: rng.random(),
            include_delayed: rng.random(),
            ..EVERYTHING
        };
        let expected = self.those(|message| {
            listing.hidden_client != Some(ClientId(message.client.into()))
                && (listing.include_claimed || message.holder.is_none())
                && (listing.include_delayed || message.visible_ms <= self.now_ms)
        });
        assert_eq!(
            seen(&all_pages(self.actual, listing)),
            expected,
            "{listing:?}"
        );
    }

    fn check_browsing(&self) {
        let state_of = |message: &model::Message| match message.holder {
            Some(_) => MessageState::Claimed,
            None if message.visible_ms > self.now_ms => MessageState::Delayed,
            None => MessageState::Free,
        };
        let in_state = |state| self.those(|message| state_of(message) == state);
        let by_id = |mut messages: Vec<Seen>| {
            messages.sort_by_key(|message| message.id.0);
            messages
        };

        assert_eq!(self.browse(Selection::All, None), self.those(|_| true));
        let free = self.browse(Selection::InState(MessageState::Free), None);
        assert_eq!(free, in_state(MessageState::Free));

        // A queue as short as these is searched through its claims only from such a marker.
        let first_claim = BrowseMarker::parse("c0-0-0").unwrap();
        for (state, marker) in [
            (MessageState::Delayed, None),
            (MessageState::Claimed, None),
            (MessageState::Claimed, Some(first_claim)),
        ] {
            let found = self.browse(Selection::InState(state), marker);
            assert_eq!(by_id(found), by_id(in_state(state)), "{state:?} {marker:?}");
        }

        let source_of = |message: &model::Message| Some(message.dead_letter.clone()?.queue);
        if let Some(source) = self.expected.messages.iter().find_map(source_of) {
            let expected = self.those(|message| source_of(message).as_ref() == Some(&source));
            assert_eq!(
                self.browse(Selection::DeadLettersOf(source), None),
                expected
            );
        }
    }

    /// Follows the markers to the end, by way of their text.
    fn browse(&self, selection: Selection, mut marker: Option<BrowseMarker>) -> Vec<Seen> {
        const LIMIT: usize = 5;
        let mut all = Vec::new();
        loop {
            let browse = Browse::new(selection.clone(), marker, LIMIT);
            let page = self.actual.browse(&browse).unwrap();
            assert!(page.messages.len() <= LIMIT);
            all.extend(seen(&page.messages));

            let Some(next) = page.next else { return all };
            assert_ne!(Some(next), marker, "the pages make no progress");
            marker = Some(BrowseMarker::parse(&next.to_string()).unwrap());
        }
    }

    fn check_lookups(&self, ledger: &Ledger, rng: &mut ChaCha8Rng) {
        let mut ids: Vec<_> = ledger
            .message_ids
            .sample(rng, 6)
            .copied()
            .map(MessageId)
            .collect();
        ids.extend(
            self.expected
                .messages
                .sample(rng, 4)
                .map(|message| message.id),
        );

        let expected: Vec<_> = ids
            .iter()
            .flat_map(|&id| self.those(|message| message.id == id))
            .collect();
        assert_eq!(seen(&self.actual.messages(&ids).unwrap()), expected);
    }

    fn check_claim(&self, id: ClaimId) {
        let expected = self
            .expected
            .claims
            .iter()
            .find(|live| live.id == id)
            .map(|live| Answer::Claim {
                id,
                ttl_s: live.ttl_s,
                age_s: (self.now_ms - live.started_ms) / 1000,
                messages: self
                    .expected
                    .held_by(id)
                    .iter()
                    .map(|message| message.seen(self.now_ms))
                    .collect(),
            });
        assert_eq!(
            self.actual.claim(id).unwrap().as_ref().map(Answer::from),
            expected
        );
    }
}
