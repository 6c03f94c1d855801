//! The outbox, with the test in the place of the leader and the state machine.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::LocalBoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use prost::Message;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Claim, Command, Delete, NewMessage, Post, Proposal, QueueName};
use quorate_state_machine::{Outcome, QueueShape};
use tokio::time::Instant;

use super::command::project_of;
use super::outbox::Outbox;
use crate::apply::Proposer;
use crate::error::Unavailable;
use crate::reply_budget::ReplyBudget;

type Call<'a> = LocalBoxFuture<'a, Result<Outcome, Unavailable>>;

fn outbox(bytes_max: usize) -> Arc<Outbox> {
    Arc::new(Outbox::new(1, 1, bytes_max, ReplyBudget::new(1 << 20)))
}

fn on(project: &str, action: Action) -> Command {
    let queue = QueueName {
        project: project.into(),
        name: "jobs".into(),
    };
    Command {
        queue: Some(queue),
        action: Some(action),
        ..Command::default()
    }
}

fn post(project: &str, count: usize, body_bytes: usize) -> Command {
    let message = NewMessage {
        body: vec![b'1'; body_bytes].into(),
        ..NewMessage::default()
    };
    let post = Post {
        messages: vec![message; count],
        ..Post::default()
    };
    on(project, Action::Post(post))
}

fn delete(project: &str) -> Command {
    on(project, Action::Delete(Delete::default()))
}

/// Submits a command, which must get in.
fn begin(outbox: &Outbox, shape: QueueShape, command: Command) -> Call<'_> {
    let deadline = Instant::now() + Duration::from_secs(600);
    let mut call = outbox
        .submit_to(shape, Box::new(command), deadline)
        .boxed_local();
    assert_eq!((&mut call).now_or_never(), None);
    call
}

/// `None` if the command got in.
fn refusal(outbox: &Outbox, command: Command) -> Option<Unavailable> {
    outbox
        .submit(command, Instant::now() + Duration::from_secs(600))
        .now_or_never()
        .map(Result::unwrap_err)
}

fn next(stream: &mut BoxStream<'_, Bytes>) -> Option<Proposal> {
    stream
        .next()
        .now_or_never()
        .flatten()
        .map(|encoded| Proposal::decode(encoded).unwrap())
}

#[tokio::test]
async fn a_command_is_proposed_only_once_its_version_is_on() {
    let outbox = outbox(1 << 20);
    let mut stream = outbox.open_stream().boxed();
    let newer = Command {
        must_not_grow: true,
        ..delete("a")
    };
    assert_eq!(
        refusal(&outbox, newer.clone()),
        Some(Unavailable::NeedsUpgrade {
            version: 2,
            nodes: Vec::new()
        })
    );
    assert_eq!(next(&mut stream), None);

    outbox.set_version(2);
    let _call = begin(&outbox, QueueShape::default(), newer.clone());
    assert_eq!(next(&mut stream).unwrap().commands, [newer]);
}

#[tokio::test]
async fn what_posts_fan_out_to_is_counted_before_they_are_proposed() {
    for (subscribers, posts_in_the_entry) in [(0, 3), (100, 1)] {
        let outbox = outbox(96 << 20);
        let shape = QueueShape {
            subscribers,
            mean_body_bytes: 1,
        };
        let _calls: Vec<_> = (0..100)
            .map(|_| begin(&outbox, shape, post("a", 500, 1)))
            .collect();
        let mut stream = outbox.open_stream().boxed();
        assert_eq!(
            next(&mut stream).unwrap().commands.len(),
            posts_in_the_entry
        );
        assert_eq!(next(&mut stream), None);
    }
}

#[tokio::test]
async fn other_projects_and_deletes_do_not_wait_behind_large_posts() {
    let outbox = outbox(96 << 20);
    let mut stream = outbox.open_stream().boxed();
    let _large: Vec<_> = (0..120)
        .map(|_| begin(&outbox, QueueShape::default(), post("busy", 1, 250_000)))
        .collect();
    assert_eq!(next(&mut stream).unwrap().commands.len(), 1);
    assert_eq!(next(&mut stream), None);

    let light = [post("quiet", 1, 100), delete("busy")];
    let _light = light
        .clone()
        .map(|command| begin(&outbox, QueueShape::default(), command));
    assert_eq!(next(&mut stream).unwrap().commands, light);

    let _quiet = begin(&outbox, QueueShape::default(), post("quiet", 1, 250_000));
    let next_project = |sequence| {
        outbox.complete(sequence, Some(vec![Outcome::Done]));
        project_of(&next(&mut stream).unwrap().commands[0]).to_owned()
    };
    assert_eq!([0, 2].map(next_project), ["busy", "quiet"]);
}

#[tokio::test]
async fn a_project_that_fills_the_outbox_keeps_out_neither_others_nor_its_deletes() {
    let outbox = outbox(1_600_000);
    let _posts: Vec<_> = (0..11)
        .map(|_| begin(&outbox, QueueShape::default(), post("busy", 1, 100_000)))
        .collect();
    assert_eq!(
        refusal(&outbox, post("busy", 1, 100_000)),
        Some(Unavailable::Overloaded)
    );
    assert_eq!(refusal(&outbox, post("quiet", 1, 100_000)), None);
    assert_eq!(refusal(&outbox, delete("busy")), None);
}

#[tokio::test]
async fn a_command_that_its_entry_did_not_get_to_is_sent_again() {
    let outbox = outbox(1 << 20);
    let mut stream = outbox.open_stream().boxed();
    let [first, mut second] =
        ["a", "b"].map(|project| begin(&outbox, QueueShape::default(), delete(project)));
    next(&mut stream).unwrap();
    outbox.complete(0, Some(vec![Outcome::Done, Outcome::Unfinished]));
    assert_eq!(first.await, Ok(Outcome::Done));
    assert_eq!((&mut second).now_or_never(), None);

    assert_eq!(next(&mut stream).unwrap().commands, [delete("b")]);
    outbox.complete(1, Some(vec![Outcome::Done]));
    assert_eq!(second.await, Ok(Outcome::Done));
}

#[tokio::test]
async fn a_claim_waits_until_its_project_has_budget_for_the_reply() {
    let outbox = outbox(1 << 20);
    let mut stream = outbox.open_stream().boxed();
    let claim = |project| on(project, Action::Claim(Claim::default()));
    let [mut slow, _other] =
        ["slow", "other"].map(|project| begin(&outbox, QueueShape::default(), claim(project)));
    let unread = outbox.replies.reserve("slow", 700_000);
    assert_eq!(next(&mut stream).unwrap().commands, [claim("other")]);
    outbox.complete(0, Some(vec![Outcome::Claimed(None)]));
    assert_eq!((&mut slow).now_or_never(), None);
    assert_eq!(next(&mut stream), None);

    drop(unread);
    assert_eq!((&mut slow).now_or_never(), None);
    assert_eq!(next(&mut stream).unwrap().commands, [claim("slow")]);
}
