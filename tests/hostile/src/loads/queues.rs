//! Loads that read, change or move the contents of queues.

use std::iter::repeat_n;

use anyhow::{Context, Result};
use bytes::Bytes;

use crate::bodies::{self, LARGE_BYTES};
use crate::run::Run;

pub async fn filtered_listings(run: &Run) -> Result<()> {
    let metadata = Bytes::from(bodies::many_keys());
    let create = |queue| {
        run.request("create", &format!("PUT /v2/queues/q{queue}"), 201)
            .or(&[204])
            .body(metadata.clone())
    };
    run.set_up((0..run.sized(300, 10)).map(create)).await?;

    // All on one node, which then holds all that they read.
    let listing = run.request("listing", "GET /v2/queues?owner=nobody", 200);
    run.begin().await;
    run.at_once(run.sized(10, 3), async |_| {
        let mut session = run.session(0);
        while run.is_running() {
            session.attempt(&listing).await;
        }
        Ok(())
    })
    .await
}

/// Each queue has a client for each of the four requests.
pub async fn metadata(run: &Run) -> Result<()> {
    let metadata = Bytes::from(bodies::many_keys());
    let patch = Bytes::from(bodies::long_patch());
    let mut creations = Vec::new();
    let mut requests = Vec::new();

    for queue in 0..run.client_count().div_ceil(4) {
        let path = format!("/v2/queues/q{queue}");
        creations.push(
            run.request("create", &format!("PUT {path}"), 201)
                .or(&[204])
                .body(metadata.clone()),
        );
        requests.extend([
            run.request("write", &format!("PUT /v1/queues/q{queue}/metadata"), 204)
                .body(metadata.clone()),
            run.request("read", &format!("GET {path}"), 200)
                .or_cut_off(),
            run.request("patch", &format!("PATCH {path}"), 200)
                .header(
                    "Content-Type",
                    "application/openstack-messaging-v2.0-json-patch",
                )
                .body(patch.clone())
                .or_cut_off(),
            run.request("listing", "GET /v1/queues?detailed=true&limit=100", 200)
                .read_slowly(),
        ]);
    }
    run.set_up(creations).await?;
    run.flood(run.client_count(), &requests).await
}

pub async fn slow_reads(run: &Run) -> Result<()> {
    let post = run.post("q", bodies::messages(1, LARGE_BYTES));
    let mut session = run.session(0);
    let mut ids = Vec::new();
    for _ in 0..run.sized(40, 20) {
        let reply = session.send_retrying(&post).await?;
        let location = reply.location().unwrap_or_default();
        let (_, id) = location.split_once("ids=").context("a post gave no id")?;
        ids.push(id.to_owned());
    }

    let requests = [
        run.request(
            "listing",
            "GET /v1/queues/q/messages?echo=true&limit=100",
            200,
        ),
        run.request(
            "zipped listing",
            "GET /v2/queues/q/messages?echo=true&limit=20",
            200,
        )
        .header("Accept-Encoding", "gzip"),
        run.request(
            "get by ids",
            &format!("GET /v2/queues/q/messages?ids={}", ids[..20].join(",")),
            200,
        ),
        run.request("get", &format!("GET /v2/queues/q/messages/{}", ids[0]), 200),
    ];
    run.flood(
        run.client_count(),
        &requests.map(|request| request.read_slowly()),
    )
    .await
}

/// Half of the clients move every message one way, and half move them back.
pub async fn redrives(run: &Run) -> Result<()> {
    for queue in ["a", "b"] {
        let large = run.post(queue, bodies::messages(1, LARGE_BYTES));
        run.set_up(repeat_n(large, run.sized(100, 4))).await?;
        let tiny = run.post(queue, bodies::tiny_messages(100));
        run.set_up(repeat_n(tiny, run.sized(200, 5))).await?;
    }

    let requests = [
        run.request("redrive", "POST /v2/queues/a/redrive", 200)
            .body(r#"{"queue":"b"}"#),
        run.request("redrive", "POST /v2/queues/b/redrive", 200)
            .body(r#"{"queue":"a"}"#),
    ];
    run.flood(run.client_count(), &requests).await
}
