//! Loads of claims.

use std::iter::repeat_n;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::time::{sleep, sleep_until};

use crate::bodies::{self, LARGE_BYTES};
use crate::http::{Reply, Request};
use crate::memory::MB;
use crate::run::Run;

/// What counts as "at once".
const AT_ONCE: Duration = Duration::from_secs(1);
const EXPIRING_PER_POST: usize = 10_000;
/// One key in this many is used again after the release of its claim.
const REPEAT_EVERY: u32 = 8;
const LIVE_MESSAGE: &str = r#"{"body":"live"}"#;

/// The longest grace makes each claim and renewal extend the life of its messages.
const CLAIM_BODY: &str = r#"{"ttl":60,"grace":43200}"#;

fn full_claim(run: &Run) -> Request {
    run.request("claim", "POST /v2/queues/q/claims?limit=100", 201)
        .body(CLAIM_BODY)
}

/// A request to the claim that `claimed` made.
fn on_claim(run: &Run, kind: &'static str, method: &str, claimed: &Reply) -> Result<Request> {
    let path = claimed.location().context("a claim has no Location")?;
    Ok(run.request(kind, &format!("{method} {path}"), 204))
}

/// Each new key leaves an answer behind. A repeat after the release is run anew, and replaces one.
pub async fn keyed(run: &Run) -> Result<()> {
    let post = run.post("q", bodies::messages(1, LARGE_BYTES));
    run.set_up(repeat_n(post, 8)).await?;

    // Kept answers may use up a quota.
    let claim = full_claim(run).or(&[403]).or_cut_off();
    run.repeat(1, async |session| {
        let claim = claim.clone().keyed();
        let tries = 1 + usize::from(rand::random_ratio(1, REPEAT_EVERY));
        let mut released = None;

        for _ in 0..tries {
            let claimed = session.send_retrying(&claim).await?;
            if claimed.status != 201 {
                break;
            }
            let path = claimed.location().map(String::from);
            ensure!(
                released.is_none() || path != released,
                "a repeat got a claim that had been released"
            );

            let release = on_claim(run, "release", "DELETE", &claimed)?;
            session.send_retrying(&release).await?;
            released = path;
        }
        Ok(())
    })
    .await?;
    run.judge_disk();
    Ok(())
}

pub async fn read_slowly(run: &Run) -> Result<()> {
    let post = run.post("q", bodies::messages(1, LARGE_BYTES));
    run.set_up(repeat_n(post.clone(), run.sized(800, 40)))
        .await?;

    let claim = full_claim(run).or(&[204]).read_slowly();
    run.repeat(run.client_count(), async |session| {
        if let Some(claimed) = session.attempt(&claim).await {
            let release = on_claim(run, "release", "DELETE", &claimed)?;
            session.send_retrying(&release).await?;
        } else if session.number == 0 {
            // A claim that got 503 may hold messages all the same, so the queue could run dry.
            session.send_retrying(&post).await?;
        }
        Ok(())
    })
    .await
}

pub async fn renewals(run: &Run) -> Result<()> {
    // Twice what the clients can hold, since a claim that got 503 may hold messages all the same.
    let post = run.post("q", bodies::tiny_messages(100));
    run.set_up(repeat_n(post, 2 * run.client_count())).await?;

    let claim = full_claim(run).or(&[204]).or_cut_off();
    run.repeat(run.client_count(), async |session| {
        let Some(claimed) = session.attempt(&claim).await else {
            return Ok(());
        };
        let renew = on_claim(run, "renew", "PATCH", &claimed)?.body(CLAIM_BODY);
        session.send_retrying(&renew).await?;
        let release = on_claim(run, "release", "DELETE", &claimed)?;
        session.send_retrying(&release).await.map(drop)
    })
    .await
}

pub async fn waiters(run: &Run, count: usize) -> Result<()> {
    let line = format!("POST /v2/queues/empty/claims?wait={}", wait_s(run));
    let claim = run.request("wait", &line, 204).body("{}");
    wait_beside_new_clients(run, count, claim).await
}

/// As long as the load lasts, within what a node allows.
pub fn wait_s(run: &Run) -> u64 {
    run.target.duration.as_secs().clamp(2, 20)
}

/// `count` clients wait on one node, while new clients of that node post and check its health.
pub async fn wait_beside_new_clients(run: &Run, count: usize, waiting: Request) -> Result<()> {
    let waiting = waiting.or_cut_off();
    let wait = run.at_once(count, async |_| {
        let mut session = run.session(0);
        while run.is_running() {
            session.attempt(&waiting).await;
        }
        Ok(())
    });

    let probe = async |request: Request| {
        let mut times = Vec::new();
        while run.is_running() {
            sleep(Duration::from_millis(100)).await;
            let started = Instant::now();
            let reply = run.session(0).send(&request).await;
            times.push(started.elapsed());
            ensure!(
                request.kind == "post" || reply.is_some_and(|reply| reply.status == 200),
                "a health check failed"
            );
        }
        run.judge_times(request.kind, times, AT_ONCE);
        Ok(())
    };
    let post = run.post("q", bodies::tiny_messages(1));
    let health_check = run.request("health check", "GET /healthz", 200);

    run.begin().await;
    tokio::try_join!(wait, probe(post), probe(health_check)).map(drop)
}

/// A million messages expire while the cluster is down. Then one is posted, and every live one is
/// claimed.
pub async fn after_expiry(run: &Run, has_live_ones: bool) -> Result<()> {
    let cluster = run
        .cluster
        .as_ref()
        .context("this load must be able to stop the nodes")?;
    let (expiry, live_count) = fill_to_expire(run, has_live_ones).await?;

    cluster.check_term().await?;
    ensure!(
        Instant::now() < expiry.start,
        "the posts slowed down so much that messages expired before the outage"
    );
    let peak_mb = cluster.kill() / MB;
    run.figure(format!("peak {peak_mb} MB before the outage"));
    sleep_until(expiry.end.into()).await;
    cluster.start().await?;

    run.begin().await;
    let mut session = run.session(0);
    let post = run.post("q", bodies::post_of(1, LIVE_MESSAGE)).keyed();
    session.send_retrying(&post).await?;

    let mut claimed_count = 0;
    let mut times = Vec::new();
    while claimed_count < live_count + 1 {
        let started = Instant::now();
        let claimed = session.send_retrying(&full_claim(run).keyed()).await?;
        times.push(started.elapsed());

        let count = claimed.text.matches(r#""live""#).count();
        ensure!(
            count > 0 && count == claimed.text.matches(r#""body""#).count(),
            "a claim took an expired message"
        );
        claimed_count += count;
    }
    run.judge_times("claim", times, AT_ONCE);

    // The sweep goes on behind the claims, and must do no harm either.
    run.flood(1, &[run.request("stats", "GET /v2/queues/q/stats", 200)])
        .await
}

/// Posts messages that all expire at about one time. Gives the span in which they do, and how many
/// will outlive it.
async fn fill_to_expire(run: &Run, has_live_ones: bool) -> Result<(Range<Instant>, usize)> {
    let posts = run.sized(100, 5);
    let expiring =
        |ttl_s: u64| bodies::post_of(EXPIRING_PER_POST, &format!(r#"{{"body":1,"ttl":{ttl_s}}}"#));
    let live = run.post("q", bodies::post_of(1, LIVE_MESSAGE));
    let mut session = run.session(0);

    // The outage has to outlast the ttls, so a trial finds how short they can be on this machine.
    let started = Instant::now();
    for _ in 0..5 {
        session
            .send_retrying(&run.post("trial", expiring(3600)))
            .await?;
    }
    let expected = started.elapsed() / 5 * posts as u32;
    let first_expiry = Instant::now() + expected * 3 + Duration::from_secs(5);
    let mut last_expiry = first_expiry;

    for _ in 0..posts {
        if has_live_ones {
            session.send_retrying(&live.clone().keyed()).await?;
        }
        let time_left = first_expiry.saturating_duration_since(Instant::now());
        let ttl_s = time_left.as_secs() + 1;
        session
            .send_retrying(&run.post("q", expiring(ttl_s)))
            .await?;
        last_expiry = last_expiry.max(Instant::now() + Duration::from_secs(ttl_s + 1));
    }

    let live_count = if has_live_ones { posts } else { 0 };
    Ok((first_expiry..last_expiry, live_count))
}
