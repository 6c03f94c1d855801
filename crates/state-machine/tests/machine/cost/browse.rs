//! A few claimed or delayed messages cost as little to find in a deep queue as in a shallow one.

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::{Browse, BrowseMarker, BrowsePage, MessageState, Outcome, Selection};

use super::{BATCH, Bench, QUEUE};
use crate::{commands, sqs_commands};

impl Bench {
    /// The steps of one page, as a node runs them.
    fn page(
        &mut self,
        state: MessageState,
        marker: Option<BrowseMarker>,
        limit: usize,
    ) -> BrowsePage {
        let mut page = BrowsePage::default();
        let mut next = Some(Browse::new(Selection::InState(state), marker, limit));
        while let Some(browse) = next {
            let found = self.measure("step", |bench| {
                let view = bench.machine.view(bench.now_ms);
                view.in_queue(&commands::queue(QUEUE), |queue| queue.browse(&browse))
            });
            let found = found.unwrap().unwrap().unwrap();
            next = browse.after(&found);
            page.append(found);
        }
        page
    }

    fn keys_read(&self) -> impl Iterator<Item = usize> {
        self.costs.iter().map(|&(_, reads, _)| reads)
    }
}

/// One page finds all `count` of them and ends, at a cost that the depth does not change.
fn assert_found_at_once(state: MessageState, count: usize, fill: impl Fn(&mut Bench, usize)) {
    let [shallow, deep] = [1500, 6000].map(|depth| {
        let mut bench = Bench::new();
        fill(&mut bench, depth);
        let page = bench.page(state, None, 100);
        assert_eq!((page.messages.len(), page.next), (count, None));
        assert!(page.statuses.iter().all(|status| status.state == state));
        bench.keys_read().sum::<usize>()
    });
    assert!(deep > count);
    assert_eq!(shallow, deep);
}

#[test]
fn delayed_messages_behind_a_backlog() {
    assert_found_at_once(MessageState::Delayed, 3, |bench, depth| {
        bench.post(depth, 0);
        bench.schedule(3, 600);
    });
}

#[test]
fn claimed_messages_behind_a_backlog() {
    assert_found_at_once(MessageState::Claimed, BATCH, |bench, depth| {
        bench.post(depth, 0);
        bench.post_with_priority(BATCH, 9);
        bench.claim();
    });
}

#[test]
fn claimed_messages_after_many_finished_claims() {
    assert_found_at_once(MessageState::Claimed, BATCH, |bench, depth| {
        bench.post(depth + 1500, 0);
        (0..depth / BATCH).for_each(|_| bench.claim_and_delete());
        bench.claim();
    });
}

#[test]
fn claims_and_receives_among_scheduled_messages() {
    assert_found_at_once(MessageState::Claimed, BATCH + 2, |bench, depth| {
        bench.schedule(depth, 3600);
        bench.post(BATCH + 2, 0);
        bench.claim();
        let received = bench.run(Action::Receive(sqs_commands::receive(2, 1)));
        assert!(matches!(received, Outcome::Received { deliveries, .. } if deliveries.len() == 2));
    });
}

#[test]
fn a_page_that_must_search_stops_and_says_where() {
    let mut bench = Bench::new();
    (0..11).for_each(|_| bench.schedule(10_000, 600));
    bench.post(1, 0);

    let first = bench.page(MessageState::Free, None, 10);
    assert!(first.messages.is_empty() && first.next.is_some());
    assert!(bench.keys_read().all(|reads| reads < 2500));

    let second = bench.page(MessageState::Free, first.next, 10);
    assert_eq!((second.messages.len(), second.next), (1, None));
}

#[test]
fn a_step_pays_for_the_bodies_and_the_claims_that_it_reads() {
    let mut bench = Bench::new();
    bench.post(1000, 0);
    for _ in 0..1000 / BATCH {
        bench.claim();
    }

    let page = bench.page(MessageState::Claimed, None, 1000);
    assert_eq!((page.messages.len(), page.next), (1000, None));
    assert!(bench.keys_read().all(|reads| reads < 2500));
}
