//! Loads on queues that have subscribers.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tokio::time::sleep;

use crate::bodies::{self, LARGE_BYTES, METADATA_BYTES};
use crate::http::Request;
use crate::run::Run;
use crate::subscribers::{Behaviour, Subscriber};

const NOTIFICATION_TARGET: Duration = Duration::from_secs(2);
const PLACEHOLDER: &str = r#""$zaqar_message$""#;
/// Just under the most that a node renders for one notification.
const RENDERED_BYTES: usize = 32_000_000;

/// Gives the queue `q` as many subscriptions as it may have, or a tenth of that in the short form.
async fn subscribe_fully(run: &Run, subscriber: &Subscriber, options: &str) -> Result<()> {
    let subscription = |number| subscriber.subscription(&run.project, "q", number, options);
    run.set_up((0..run.sized(100, 10)).map(subscription)).await
}

/// A load whose subscribers were never called has shown nothing.
async fn require_calls(run: &Run, subscriber: &Subscriber) -> Result<()> {
    subscriber.called_more_than(0, run.patience()).await?;
    run.figure(format!("{} calls to subscribers", subscriber.calls()));
    Ok(())
}

pub async fn fan_out(run: &Run) -> Result<()> {
    let subscriber = run.subscriber(Behaviour::Answers)?;
    subscribe_fully(run, &subscriber, "{}").await?;

    let post = run.post("q", bodies::tiny_messages(500));
    run.flood(run.sized(100, 4), &[post]).await?;
    require_calls(run, &subscriber).await
}

/// The subscribers hang, so that a node has to hold whatever it has rendered.
pub async fn templates(run: &Run) -> Result<()> {
    let subscriber = run.subscriber(Behaviour::Hangs)?;
    let copies = most_copies_taken(run, &subscriber).await?;
    let body_bytes = LARGE_BYTES.min(RENDERED_BYTES / copies);
    run.figure(format!("{copies} copies of {body_bytes} bytes"));
    subscribe_fully(run, &subscriber, &template(copies)).await?;

    let post = run.post("q", bodies::messages(1, body_bytes));
    run.repeat(1, async |session| {
        session.attempt(&post).await;
        sleep(Duration::from_secs(1)).await;
        Ok(())
    })
    .await?;
    require_calls(run, &subscriber).await
}

fn template(copies: usize) -> String {
    json!({"post_data": PLACEHOLDER.repeat(copies)}).to_string()
}

/// A node may refuse a template that is too large, so this bisects.
async fn most_copies_taken(run: &Run, subscriber: &Subscriber) -> Result<usize> {
    let mut session = run.session(0);
    let mut taken = 0;
    let mut refused = METADATA_BYTES / PLACEHOLDER.len();

    while taken + 1 < refused {
        let copies = taken.midpoint(refused);
        let subscription = subscriber
            .subscription(&run.project, "trial", copies, &template(copies))
            .or(&[400]);
        match session.send_retrying(&subscription).await?.status {
            201 => taken = copies,
            _ => refused = copies,
        }
    }
    ensure!(taken > 0, "every template was refused");
    Ok(taken)
}

/// Each message is removed at once, so that only its notifications hold the project's bytes.
pub async fn quota(run: &Run) -> Result<()> {
    let subscriber = run.subscriber(Behaviour::Hangs)?;
    run.set_up((0..4).map(|number| subscriber.subscription(&run.project, "q", number, "{}")))
        .await?;

    // Small enough that several fit the quota, even if each notification counts in full.
    let post = run.post("q", bodies::messages(1, 50_000)).or(&[403]);
    let pop = run.request("pop", "DELETE /v2/queues/q/messages?pop=1", 200);
    run.repeat(8, async |session| {
        if session.attempt(&post).await.is_some() {
            session.send_retrying(&pop).await?;
        }
        Ok(())
    })
    .await?;
    run.judge_disk();
    require_calls(run, &subscriber).await
}

/// Four projects whose subscribers hang, and a fifth whose one subscriber answers.
pub async fn hanging(run: &Run) -> Result<()> {
    let hanging = run.subscriber(Behaviour::Hangs)?;
    let mut posts = Vec::new();
    for number in 0..4 {
        let project = format!("{}-{number}", run.project);
        let subscription = |number| hanging.subscription(&project, "q", number, "{}");
        run.set_up((0..run.sized(100, 10)).map(subscription))
            .await?;
        posts.push(
            Request::new("post", &project, "POST /v2/queues/q/messages", 201)
                .body(bodies::tiny_messages(10)),
        );
    }
    let healthy = run.subscriber(Behaviour::Answers)?;
    run.set_up([healthy.subscription(&run.project, "q", 0, "{}")])
        .await?;

    run.begin().await;
    run.set_up(posts).await?;

    let post = run.post("q", bodies::tiny_messages(1));
    let mut session = run.session(0);
    let mut times = Vec::new();
    while times.is_empty() || run.is_running() {
        sleep(Duration::from_millis(100)).await;
        let calls = healthy.calls();
        let started = Instant::now();
        session.send_retrying(&post.clone().keyed()).await?;
        healthy.called_more_than(calls, run.patience()).await?;
        times.push(started.elapsed());
    }
    run.judge_times("healthy notification", times, NOTIFICATION_TARGET);
    require_calls(run, &hanging).await
}

/// Subscriptions with the largest options are made, changed, listed and posted to.
pub async fn large_options(run: &Run) -> Result<()> {
    let subscriber = run.subscriber(Behaviour::Answers)?;
    let options = bodies::many_keys();
    subscribe_fully(run, &subscriber, &options).await?;

    let subscription = subscriber.subscription(&run.project, "other", 0, &options);
    let made = run.session(0).send_retrying(&subscription).await?;
    let id = made
        .field("subscription_id")
        .context("a subscription has no id")?;

    let requests = [
        subscription,
        run.request(
            "patch",
            &format!("PATCH /v2/queues/other/subscriptions/{id}"),
            204,
        )
        .body(format!(r#"{{"options":{options}}}"#)),
        run.request("listing", "GET /v2/queues/q/subscriptions?limit=20", 200)
            .read_slowly(),
        run.post("q", bodies::tiny_messages(1)),
    ];
    run.flood(run.client_count(), &requests).await?;
    require_calls(run, &subscriber).await
}

/// Each client has a queue with 100 subscriptions, and all delete their queues at once.
pub async fn queue_deletes(run: &Run) -> Result<()> {
    let subscriber = run.subscriber(Behaviour::Answers)?;
    let each = run.sized(100, 25);
    let subscription = |number| {
        subscriber.subscription(&run.project, &format!("q{}", number / each), number, "{}")
    };
    run.set_up((0..run.client_count() * each).map(subscription))
        .await?;

    run.begin().await;
    run.at_once(run.client_count(), async |mut session| {
        let line = format!("DELETE /v2/queues/q{}", session.number);
        let delete = run.request("delete", &line, 204);
        session.send_retrying(&delete).await.map(drop)
    })
    .await
}
