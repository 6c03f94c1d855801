//! What a cluster's status comes to: whether it serves, what more it can take, and what to do.

use std::fmt;

use quorate_cluster::{ClusterStatus, NodeStatus, Role};
use serde::Serialize;

use crate::commands::common::counted;

/// A smaller difference is not worth showing.
pub const CLOCK_SKEW_MS_MAX: i64 = 2000;
/// As in the alert on a lagging follower. Writes would wait for a node that is further behind.
const LAG_MAX: u64 = 20_000;
const RECOVERY_ADVICE: &str = "If the majority is gone for good, stop a survivor, run \
    `quorate backup FILE --data-dir DIR` on its directory, and start a new cluster with \
    `quorate restore`.";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Healthy,
    /// Something needs mending, but it is not the last thing that may fail.
    Degraded,
    /// One more failure stops it.
    AtRisk,
    /// It serves claims and deletes, and refuses posts.
    Full,
    Unavailable,
}

#[derive(Debug, Serialize)]
pub struct Verdict {
    /// What to do. `None` if nothing.
    pub advice: Option<String>,
    /// How many more voters can fail while it goes on serving.
    pub failures_tolerated: usize,
    pub state: State,
    pub summary: String,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = match self.state {
            State::Healthy => "Healthy",
            State::Degraded => "Degraded",
            State::AtRisk => "At risk",
            State::Full => "Full",
            State::Unavailable => "Unavailable",
        };
        let advice = self.advice.as_deref().unwrap_or("Nothing needs doing.");
        write!(f, "{state}: {} {advice}", self.summary)
    }
}

impl Verdict {
    pub fn of(status: &ClusterStatus) -> Self {
        let viewer = status.node_id;
        if status.cluster_id.is_none() || status.nodes.is_empty() {
            let summary = format!("node {viewer} has not joined a cluster.");
            return Self::new(
                State::Unavailable,
                summary,
                vec!["Its /readyz says why.".into()],
            );
        }

        let is_voter = |node: &&NodeStatus| node.role != Role::Learner;
        let voters: Vec<_> = status.nodes.iter().filter(is_voter).collect();
        let total = voters.len();
        let majority = total / 2 + 1;
        let up = voters.iter().filter(|node| is_up(node)).count();
        let has_majority = up >= majority;
        let advise = |node| advice_for(node, has_majority);
        let mut advice: Vec<_> = status.nodes.iter().filter_map(advise).collect();

        if !has_majority {
            advice.push(RECOVERY_ADVICE.into());
            let summary = format!(
                "node {viewer} sees {up} of {} up, and a majority is {majority}.",
                counted(total as u64, "voter")
            );
            return Self::new(State::Unavailable, summary, advice);
        }

        let leads = |node: &&&NodeStatus| node.role == Role::Leader && node.problem.is_none();
        let Some(leader) = voters.iter().find(leads) else {
            let summary = format!("node {viewer} sees {up} of {total} voters up, but no leader.");
            advice.insert(0, "Ask again after the election, or read the logs.".into());
            return Self::new(State::Unavailable, summary, advice);
        };

        let has_space = |node: &NodeStatus| is_up(node) && !node.disk_low;
        let with_space = voters.iter().filter(|node| has_space(node)).count();
        // With release 0.1.0 in the lead or on that disk, one full disk stops every post.
        let stops_posts =
            |node: &&NodeStatus| is_up(node) && node.disk_low && (is_old(node) || is_old(leader));
        if with_space < majority || voters.iter().any(stops_posts) {
            let summary = "posts are refused for lack of disk space; claims and deletes go on.";
            advice.push("Draining or purging queues frees space too.".into());
            return Self::new(State::Full, summary.into(), advice);
        }

        let is_fit = |node: &NodeStatus| has_space(node) && !is_behind(node);
        let fit = voters.iter().filter(|node| is_fit(node)).count();
        Self::serving(fit, total, advice)
    }

    /// `fit` of the `total` voters could be part of a majority that takes posts.
    fn serving(fit: usize, total: usize, mut advice: Vec<String>) -> Self {
        let failures_tolerated = fit.saturating_sub(total / 2 + 1);
        // A lone node was never meant to take a failure.
        let state = match (failures_tolerated, advice.is_empty()) {
            (0, _) if total > 1 => State::AtRisk,
            (_, true) => State::Healthy,
            (_, false) => State::Degraded,
        };
        if total == 2 {
            advice.push("Add a third node with `quorate cluster add`.".into());
        }

        let more = match failures_tolerated {
            0 => "no more failures".into(),
            count => counted(count as u64, "more failure"),
        };
        let summary = match total {
            1 => "this is a lone node, so it can take no failure.".into(),
            _ => format!("{fit} of {total} voters are fit, so the cluster can take {more}."),
        };
        Self {
            failures_tolerated,
            ..Self::new(state, summary, advice)
        }
    }

    /// With no failure tolerated.
    fn new(state: State, summary: String, advice: Vec<String>) -> Self {
        Self {
            advice: (!advice.is_empty()).then(|| advice.join(" ")),
            failures_tolerated: 0,
            state,
            summary,
        }
    }
}

fn is_up(node: &NodeStatus) -> bool {
    node.problem.is_none() && !node.disk_hung
}

fn is_behind(node: &NodeStatus) -> bool {
    node.lag > Some(LAG_MAX)
}

fn is_old(node: &NodeStatus) -> bool {
    node.version_max < Some(2)
}

/// For the worst that is wrong with the node. Only a majority can change the members.
fn advice_for(node: &NodeStatus, has_majority: bool) -> Option<String> {
    let id = node.id;
    let (if_lost, or_replace) = match has_majority {
        true => ("; if its data is lost, replace it", ", or replace the node"),
        false => ("", ""),
    };

    Some(if node.problem.is_some() {
        format!("Restart node {id} or mend its network{if_lost}. Look at its log first.")
    } else if node.disk_low && !node.disk_hung {
        format!("Add disk space to node {id}.")
    } else if node.disk_hung || node.disk_slow {
        format!("Mend the disk of node {id}{or_replace}.")
    } else if is_behind(node) {
        format!("Wait for node {id} to catch up.")
    } else if node.role == Role::Learner && has_majority {
        format!("Finish adding node {id} with `quorate cluster add`, or remove it.")
    } else if node.clock_skew_ms.abs() > CLOCK_SKEW_MS_MAX {
        format!("Set the clock of node {id}, or that of the node that was asked.")
    } else {
        return None;
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One word a node. Node 1 leads, unless it is `candidate`.
    fn verdict_of(words: &str) -> Verdict {
        let node = |(word, id): (&str, u64)| NodeStatus {
            id,
            address: String::new(),
            role: match word {
                "learner" => Role::Learner,
                _ if id == 1 && word != "candidate" => Role::Leader,
                _ => Role::Follower,
            },
            problem: (word == "down").then(|| "unreachable".into()),
            applied_index: Some(1),
            lag: Some(if word == "behind" { LAG_MAX + 1 } else { 0 }),
            clock_skew_ms: if word == "skewed" { -60_000 } else { 0 },
            disk_low: word == "full",
            disk_hung: word == "hung",
            disk_slow: word == "slow",
            disk_problem: None,
            release: None,
            version_max: Some(if word == "old" { 1 } else { 2 }),
        };
        Verdict::of(&ClusterStatus {
            nodes: words.split(' ').zip(1..).map(node).collect(),
            cluster_id: Some("1".into()),
            ..ClusterStatus::default()
        })
    }

    #[test]
    fn a_replacement_is_advised_only_while_there_is_a_majority() {
        let advice = verdict_of("ok ok down").advice.unwrap();
        assert!(
            advice.ends_with("replace it. Look at its log first."),
            "{advice}"
        );

        let advice = verdict_of("ok down hung learner").advice.unwrap();
        assert_eq!(
            advice,
            format!(
                "Restart node 2 or mend its network. Look at its log first. \
                 Mend the disk of node 3. {RECOVERY_ADVICE}"
            )
        );
    }

    #[test]
    fn each_kind_of_trouble_has_its_verdict() {
        for (nodes, state, failures_tolerated, advice) in [
            ("ok", State::Healthy, 0, "lone node"),
            ("ok ok ok", State::Healthy, 1, "Nothing"),
            ("ok ok ok ok", State::Healthy, 1, "Nothing"),
            ("ok ok ok ok ok", State::Healthy, 2, "Nothing"),
            ("ok ok ok ok down", State::Degraded, 1, "Restart node 5"),
            ("ok ok ok learner", State::Degraded, 1, "adding node 4"),
            ("ok slow ok", State::Degraded, 1, "disk of node 2"),
            ("ok skewed ok", State::Degraded, 1, "clock of node 2"),
            ("ok ok", State::AtRisk, 0, "third node"),
            ("ok ok down learner", State::AtRisk, 0, "Restart node 3"),
            ("ok ok hung", State::AtRisk, 0, "disk of node 3"),
            ("ok ok full", State::AtRisk, 0, "space to node 3"),
            ("ok ok behind", State::AtRisk, 0, "node 3 to catch up"),
            ("full", State::Full, 0, "space to node 1"),
            ("ok full down", State::Full, 0, "space to node 2"),
            ("old ok full", State::Full, 0, "space to node 3"),
            ("ok down hung", State::Unavailable, 0, "Restart node 2"),
            ("down ok ok", State::Unavailable, 0, "election"),
            ("candidate ok ok", State::Unavailable, 0, "election"),
        ] {
            let verdict = verdict_of(nodes);
            assert_eq!(verdict.state, state, "{nodes}");
            assert_eq!(verdict.failures_tolerated, failures_tolerated, "{nodes}");
            assert!(verdict.to_string().contains(advice), "{nodes}: {verdict}");
        }
    }
}
