//! The end of a trial. The audit stops the load, puts what is left in each queue into the history,
//! and compares the members.

use anyhow::{Context, Result, ensure};
use futures::future::join_all;
use serde_json::Value;

use crate::check::{self, Anomaly};
use crate::cluster::{Cluster, sleep_ms};
use crate::history::sqs::{Action, Answer};
use crate::history::{Event, Op, Outcome};
use crate::queues::{
    DEAD_LETTER_QUEUE, FRAGILE_QUEUE, REJECTED_QUEUE, REJECTING_QUEUE, messages_move,
};
use crate::rig::client::status;
use crate::workload::sqs;

/// Counting takes a pass over the whole history.
const COUNT_INTERVAL_MS: u64 = 300;

pub async fn audit(cluster: &mut Cluster) -> Result<()> {
    cluster.recover().await?;
    end_load(cluster).await?;

    // A write that may yet happen has been sent, and what a node has sent is applied in order. So
    // once each node has acknowledged another, no request without an answer can still move a
    // message.
    cluster
        .served_by(cluster.members.len(), &cluster.members.clone())
        .await?;
    redrive_all(cluster).await?;
    list_pair(cluster, [DEAD_LETTER_QUEUE, FRAGILE_QUEUE]).await?;
    list_pair(cluster, [REJECTED_QUEUE, REJECTING_QUEUE]).await?;

    let queues = cluster
        .workload
        .queues()
        .into_iter()
        .filter(|queue| !messages_move(queue));
    for (queue, id) in queues.zip(cluster.members.clone().into_iter().cycle()) {
        cluster.list(id, &queue).await?;
    }

    for queue in sqs::queues() {
        drain(cluster, &queue).await?;
    }

    await_notifications(cluster).await?;
    cluster.compare_replicas().await?;
    await_expected_voters(cluster).await?;
    cluster.check_running(None)
}

/// Lets the load run on until every check has enough to judge, however slow the machine is.
async fn end_load(cluster: &mut Cluster) -> Result<()> {
    let mut lacking = Vec::new();
    let enough = cluster.until(
        "the load to give each check enough cases",
        async |cluster| {
            lacking = shortfalls(&cluster.history.events());
            if lacking.is_empty() {
                // A request in flight is not in the history yet, and may put a case in doubt.
                let _paused = cluster.workload.pause().await;
                lacking = shortfalls(&cluster.history.events());
            }
            if !lacking.is_empty() {
                sleep_ms(COUNT_INTERVAL_MS).await;
            }
            lacking.is_empty().then_some(())
        },
    );
    enough
        .await
        .with_context(|| format!("the checks have {}", lacking.join(", ")))?;
    cluster.workload.stop().await;
    Ok(())
}

fn shortfalls(events: &[Event]) -> Vec<String> {
    let mut judged = check::history(events).judged;
    judged.add_all(&check::notifications(events).judged);
    judged.shortfalls_of_the_load()
}

/// Nobody claims dead letters, so a redrive must leave none.
async fn redrive_all(cluster: &mut Cluster) -> Result<()> {
    let mut session = cluster.workload.session();
    let id = cluster.members[0];
    let emptied = cluster.until("a redrive to empty the dead-letter queue", async |_| {
        let redriven = session.call(id, DEAD_LETTER_QUEUE, Op::Redrive).await;
        redriven.succeeded().then_some(())?;
        let left = session.call(id, DEAD_LETTER_QUEUE, Op::List).await;
        (left.succeeded() && left.messages().is_empty()).then_some(())
    });
    emptied.await
}

/// The two listings must be next to each other in the history.
async fn list_pair(cluster: &mut Cluster, queues: [&str; 2]) -> Result<()> {
    let mut session = cluster.workload.session();
    let id = cluster.members[0];
    let listed = cluster.until("a listing of both queues", async |_| {
        for queue in queues {
            let listed = session.call(id, queue, Op::List).await;
            listed.succeeded().then_some(())?;
        }
        Some(())
    });
    listed.await
}

/// SQS has no listing. So this receives and deletes until the queue counts no message, by when
/// every message must have had its delete.
async fn drain(cluster: &mut Cluster, queue: &str) -> Result<()> {
    let mut session = cluster.workload.session();
    let id = cluster.members[0];
    let mut call = async |action| session.call(id, queue, Op::Sqs(action)).await;
    let receive = Action::Receive {
        limit: 10,
        visibility_s: 5,
        wait_s: 0,
        attempt: None,
    };

    let is_empty = async |_: &mut Cluster| {
        let receipts = call(receive.clone()).await.receipts();
        if !receipts.is_empty() {
            call(Action::Delete { receipts }).await;
            return None;
        }
        matches!(call(Action::Count).await, Outcome::Sqs(Answer::Count(0))).then_some(())
    };
    let what = format!("receives to empty {queue}");
    cluster.until(&what, is_empty).await
}

async fn await_notifications(cluster: &mut Cluster) -> Result<()> {
    let verdict = |cluster: &Cluster| check::notifications(&cluster.history.events());
    let is_complete = async |cluster: &mut Cluster| {
        let anomalies = verdict(cluster).anomalies;
        (!anomalies.contains_key(&Anomaly::Undelivered)).then_some(())
    };
    let waited = cluster.until("the notifications", is_complete).await;

    let verdict = verdict(cluster);
    ensure!(verdict.anomalies.is_empty(), "{verdict}");
    cluster.judged.add_all(&verdict.judged);
    waited
}

async fn await_expected_voters(cluster: &mut Cluster) -> Result<()> {
    let agreed = cluster.until(
        "all to agree on one cluster with the expected voters",
        async |cluster| {
            let views = join_all(cluster.members.iter().map(|&id| status(id))).await;
            let is_voter = |node: &Value| {
                node["role"] != "learner" && cluster.members.iter().any(|&id| node["id"] == id)
            };
            let agrees = |view: &Value| {
                view["cluster_id"] == views[0]["cluster_id"]
                    && view["nodes"]
                        .as_array()
                        .is_some_and(|all| all.len() == views.len() && all.iter().all(is_voter))
            };
            views.iter().all(agrees).then_some(())
        },
    );
    agreed.await
}
