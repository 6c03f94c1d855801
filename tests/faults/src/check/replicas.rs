//! Nodes that have applied the same entries hold the same state.

use serde::Deserialize;

use super::cases::Case;
use super::verdict::{Anomaly, Verdict};
use crate::history::NodeId;

/// A node's answer to `/admin/state-hash`.
#[derive(Debug, Deserialize)]
pub struct StateHash {
    pub index: u64,
    pub hash: String,
}

pub fn replicas(hashes: &[(NodeId, StateHash)]) -> Verdict {
    let mut verdict = Verdict::default();
    for (position, (node, ours)) in hashes.iter().enumerate() {
        for (other, theirs) in &hashes[..position] {
            let at_one_index = ours.index == theirs.index;
            verdict.judged.add_if(Case::ReplicaPair, at_one_index);
            if at_one_index && ours.hash != theirs.hash {
                let detail = format!("nodes {other} and {node} at index {}", ours.index);
                verdict.report(Anomaly::ReplicasDiffer, detail);
            }
        }
    }
    verdict
}
