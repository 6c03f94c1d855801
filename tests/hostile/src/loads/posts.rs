//! Loads whose requests are large.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::time::sleep;

use crate::bodies::{self, LARGE_BYTES, METADATA_BYTES, TINY_PER_POST};
use crate::http::Request;
use crate::run::Run;

const QUIET_ROUND_TARGET: Duration = Duration::from_millis(250);

pub async fn tiny_messages(run: &Run) -> Result<()> {
    let post = run.post("q", bodies::tiny_messages(TINY_PER_POST));
    run.flood(run.client_count(), &[post]).await
}

/// The body is no post once it is unzipped, so the right answer is 400. Each node gets the whole
/// load.
pub async fn empty_gzip(run: &Run) -> Result<()> {
    let post = run
        .request("post", "POST /v2/queues/q/messages", 400)
        .header("Content-Encoding", "gzip")
        .body(bodies::empty_gzip_members());
    let clients = run.sized(48, 1) * run.target.nodes.len();
    run.flood(clients, &[post]).await
}

pub async fn large_headers(run: &Run) -> Result<()> {
    let padding = bodies::text(METADATA_BYTES);
    let requests = [
        run.post("q", bodies::tiny_messages(1))
            .header("X-Padding", &padding),
        run.request(
            "stats",
            &format!("GET /v2/queues/q/stats?padding={padding}"),
            200,
        ),
    ];
    run.flood(run.client_count(), &requests).await
}

/// Full posts, and the requests that remove the most at once.
pub async fn pops(run: &Run) -> Result<()> {
    let large = bodies::messages(1, LARGE_BYTES);
    let requests = [
        run.post("popped", large.clone()),
        run.request("pop", "DELETE /v2/queues/popped/messages?pop=100", 200),
        run.post("purged", large),
        run.request("purge", "POST /v2/queues/purged/purge", 204),
    ];
    run.set_up([requests[0].clone(), requests[2].clone()])
        .await?;
    run.flood(run.client_count(), &requests).await
}

pub async fn beside_a_quiet_project(run: &Run) -> Result<()> {
    let large = [run.post("q", bodies::messages(1, LARGE_BYTES))];
    tokio::try_join!(run.flood(run.sized(120, 8), &large), quiet_worker(run)).map(drop)
}

/// Posts, claims and deletes one message at a time, on each node in turn. A retry counts towards
/// the round's time.
async fn quiet_worker(run: &Run) -> Result<()> {
    let project = format!("{}-quiet", run.project);
    let request = |kind, line: &str, served| Request::new(kind, &project, line, served);
    let post =
        request("quiet post", "POST /v2/queues/q/messages", 201).body(bodies::tiny_messages(1));
    let claim = request("quiet claim", "POST /v2/queues/q/claims?limit=1", 201).body("{}");
    let mut sessions: Vec<_> = (0..run.target.nodes.len())
        .map(|number| run.session(number))
        .collect();
    let mut times = Vec::new();

    run.begin().await;
    while run.is_running() {
        let session = &mut sessions[times.len() % run.target.nodes.len()];
        let started = Instant::now();
        session.send_retrying(&post.clone().keyed()).await?;
        let claimed = session.send_retrying(&claim.clone().keyed()).await?;
        let href = claimed
            .field("href")
            .context("a claimed message has no href")?;
        let delete = request("quiet delete", &format!("DELETE {href}"), 204);
        session.send_retrying(&delete).await?;

        times.push(started.elapsed());
        sleep(Duration::from_millis(10)).await;
    }
    run.judge_times("quiet round", times, QUIET_ROUND_TARGET);
    Ok(())
}
