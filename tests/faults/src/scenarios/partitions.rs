//! Scenarios of a broken or slow network.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::future::join_all;

use crate::cluster::{Cluster, sleep_ms};
use crate::faults::network::isolation;
use crate::faults::{Choices, Fault};
use crate::history::{NodeId, Op, Outcome};
use crate::queues::KEPT_QUEUE;
use crate::rig::client::{get, status};
use crate::rig::network::{Cut, between};

/// What a partition is called, and its cuts for a leader and its followers.
type Shape = (&'static str, fn(NodeId, &[NodeId]) -> Vec<Cut>);

pub async fn five_nodes(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let (leader, followers) = choices.roles(cluster).await?;
    let (isolated, connected) = followers.split_at(1);
    let mut cuts = isolation(cluster, isolated);
    cuts.extend(between(&[leader], &connected[1..], Cut::Both));
    cluster.cut(&cuts)?;

    cluster.served_by(3, connected).await?;
    let elected = cluster.leader().await?;
    ensure!(
        connected.contains(&elected),
        "node {elected} leads, and not one of {connected:?}"
    );
    Ok(())
}

pub async fn cut_off(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let (leader, followers) = choices.roles(cluster).await?;
    let victim = followers[0];
    let term = status(leader).await["term"]
        .as_u64()
        .context("the leader has no term")?;
    cluster.cut(&isolation(cluster, &[victim]))?;
    let refusals = async {
        let mut session = cluster.workload.session();
        let post = session.post(victim, KEPT_QUEUE, 1, 0).await;
        let list = session.call(victim, KEPT_QUEUE, Op::List).await;
        (post, list, get(victim, "/readyz").await)
    };

    // Longer than the node waits before it campaigns.
    let ((post, list, readiness), ()) = tokio::join!(refusals, sleep_ms(5000));
    ensure!(
        matches!(post, Outcome::Unavailable(_) | Outcome::Unknown(_)),
        "a post to the cut-off node got {post:?}"
    );
    ensure!(
        matches!(list, Outcome::Unavailable(_)),
        "a listing on the cut-off node got {list:?}"
    );
    ensure!(
        matches!(readiness, Some((503, _))),
        "/readyz on the cut-off node gave {readiness:?}"
    );

    cluster.recover().await?;
    sleep_ms(500).await;
    for view in join_all(cluster.members.iter().map(|&id| status(id))).await {
        ensure!(
            view["term"] == term && view["leader"] == leader,
            "node {leader} led in term {term}, but now: {view}"
        );
    }
    Ok(())
}

pub async fn one_way(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let shapes: [Shape; 4] = [
        ("the leader is not heard", |leader, followers| {
            between(&[leader], followers, Cut::Packets)
        }),
        ("the leader hears nobody", |leader, followers| {
            between(followers, &[leader], Cut::Packets)
        }),
        ("a follower hears nobody", |leader, followers| {
            between(&[leader, followers[1]], &followers[..1], Cut::Packets)
        }),
        ("a follower bridges the other two", |leader, followers| {
            vec![Cut::Both(leader, followers[0])]
        }),
    ];
    majority_serves(cluster, choices, &shapes).await
}

pub async fn blocked_calls(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let shapes: [Shape; 2] = [
        ("the leader cannot call", |leader, followers| {
            between(&[leader], followers, Cut::Calls)
        }),
        ("the leader cannot be called", |leader, followers| {
            between(followers, &[leader], Cut::Calls)
        }),
    ];
    majority_serves(cluster, choices, &shapes).await
}

async fn majority_serves(
    cluster: &mut Cluster,
    choices: &mut Choices,
    shapes: &[Shape],
) -> Result<()> {
    for (name, cuts) in shapes {
        let (leader, followers) = choices.roles(cluster).await?;
        cluster.cut(&cuts(leader, &followers))?;
        // A round lasts until the minority's request times out, so the second comes after any
        // election.
        for _ in 0..2 {
            cluster
                .served_by(cluster.majority(), &cluster.members.clone())
                .await
                .context(format!("while {name}"))?;
        }
        cluster.recover().await?;
    }
    Ok(())
}

/// A slow network keeps writes between their append and their answer when the leader dies. Then
/// connections break under a leader that stays, which gets a write both late and resent.
pub async fn lost_answers(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    for _ in 0..2 {
        let (leader, followers) = choices.roles(cluster).await?;
        cluster
            .network
            .delay(&cluster.members, Duration::from_millis(30));

        let poster = |&node: &NodeId| {
            let mut session = cluster.workload.session();
            tokio::spawn(async move {
                for _ in 0..5 {
                    session.post(node, KEPT_QUEUE, 1, 0).await;
                }
            })
        };
        let posters: Vec<_> = followers.iter().map(poster).collect();
        sleep_ms(300).await;
        cluster.kill(&[leader])?;
        futures::future::try_join_all(posters).await?;
        cluster.start(leader)?;
        cluster.recover().await?;
    }

    for _ in 0..3 {
        Fault::Reset.inject(cluster, choices).await?;
    }
    Ok(())
}
