//! What the commands say to someone who has the wrong project, queue or id, and `queue remove`.

use http::{Method, Response};
use quorate_harness::finish;
use serde_json::{Value, json};

use crate::commands::{command, json_of, on};
use crate::looking::assert_has;
use crate::redrive::dead_letters;
use crate::stand_ins::{Hook, status};
use crate::support::*;

#[tokio::test]
async fn what_finds_no_queue_names_the_project() {
    let (node, _) = lone_node(&[]).await;
    for (flag, project) in [("", "default"), (" --project shop", "shop")] {
        let missing = format!("the queue q does not exist in the project {project:?}");
        for verb in ["show q", "peek q", "export q", "redrive q", "remove q m1"] {
            let complaint = on(&node, &format!("queue {verb}{flag}")).await.failed();
            assert_has(&complaint, &[&missing]);
        }

        let listed = on(&node, &format!("queue list --json{flag}")).await;
        assert_has(&listed.stderr, &[&format!("{project:?} has no queues")]);
        assert_eq!(listed.succeeded(), "[]\n");

        let worked = on(&node, &format!("work q -j 3 --until-empty{flag} -- true")).await;
        assert_eq!(worked.stderr, format!("quorate: warning: {missing}\n"));
        worked.succeeded();
    }

    on(&node, "queue create q").await.succeeded();
    for arguments in ["queue list", "work q --until-empty -- true"] {
        assert_eq!(on(&node, arguments).await.stderr, "");
    }
}

#[tokio::test]
async fn a_worker_names_its_tokens_project_and_bears_a_refusal() {
    for (head_status, warns) in [(404, true), (403, false)] {
        let server = Hook::answering(move |request| match request.head.method {
            Method::HEAD => status(head_status),
            Method::GET => {
                let identity = json!({"authentication": true, "project": "shop"});
                Some(Response::new(identity.to_string().into()))
            }
            _ => status(204),
        })
        .await;

        let arguments = "work q --token secret --until-empty -- true";
        let worked = finish(command(&server.url(""), arguments)).await;
        assert_eq!(worked.stderr.contains("\"shop\""), warns, "{worked:?}");
        worked.succeeded();
    }
}

#[tokio::test]
async fn the_last_try_in_each_queue_moves_the_message_at_once() {
    let (node, caller) = lone_node(&[]).await;
    let chain = [("a", 1, "b"), ("b", 2, "c"), ("c", 3, "d")];
    for (queue, tries, next) in chain {
        let policy = json!({"_max_claim_count": tries, "_dead_letter_queue": next});
        caller.create(queue, policy).await;
    }
    caller.post("a", 1).await;

    for (queue, tries, next) in chain {
        let delay_s = if tries == 1 { 900 } else { 0 };
        let work = format!("work {queue} --until-empty --json --retry-delay {delay_s} -- false");
        let worked = on(&node, &work).await;
        assert_eq!(worked.stdout.matches("released").count(), tries);

        let notes = worked.failed();
        assert_has(&notes, &[&format!("dead letter in {next}"), "last try"]);
        assert_eq!(notes.matches("held back").count(), tries - 1, "{notes}");
        assert_eq!(caller.count(queue, "total").await, 0);
        assert_eq!(caller.count(next, "total").await, 1);
    }
}

#[tokio::test]
async fn remove_deletes_the_messages_named_and_fails_for_a_missing_one() {
    let (node, caller) = lone_node(&[]).await;
    let posted = json_of(&node, "post q 0 1 2 3").await;
    let [claimed, free, other] = [0, 1, 2].map(|index| posted["ids"][index].as_str().unwrap());
    caller.claim("q", "limit=1").await.is(201);

    let removed = on(&node, &format!("queue remove q {claimed} {free} {free}")).await;
    assert_eq!(removed.succeeded(), "Removed 2 messages from q.\n");

    let partly = on(&node, &format!("queue remove q {free} a?b {other} --json")).await;
    assert_eq!(
        serde_json::from_str::<Value>(&partly.stdout).unwrap(),
        json!({"missing": [free, "a?b"], "removed": [other]})
    );
    assert_has(&partly.failed(), &["not found in q", free]);
    assert_eq!(caller.count("q", "total").await, 1);
    assert_eq!(caller.claim_all("q").await, [3]);
}

#[tokio::test]
async fn redrive_points_to_the_dead_letters_and_tells_of_a_new_queue() {
    let (node, caller) = lone_node(&[]).await;
    dead_letters(&caller, "jobs", 0..2).await;

    let of_source = on(&node, "queue redrive jobs").await;
    assert_has(&of_source.stderr, &["`quorate queue redrive dead`"]);
    of_source.succeeded();

    let to_new = on(&node, "queue redrive dead --to josb").await;
    assert_has(&to_new.stderr, &["made the queue josb"]);
    let to_old = on(&node, "queue redrive josb --to jobs").await;
    assert_eq!(to_old.stderr, "");
    assert_eq!(to_old.succeeded(), "Moved 2 messages.\n");
}

#[tokio::test]
async fn a_body_that_names_a_file_is_pointed_to_the_flag() {
    let (node, _) = lone_node(&[]).await;
    write_file(node.root(), "dead.jsonl", "1\n");

    for (body, advice) in [("dead.jsonl", "--file dead.jsonl"), ("other", "--text")] {
        let mut post = command(&node.url(), &format!("post q {body}"));
        post.current_dir(node.root());
        assert_has(&finish(post).await.failed(), &[advice]);
    }
}
