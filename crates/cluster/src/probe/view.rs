//! What this node knows of the other members, as of its last probes.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use crate::config::check_peer_address;
use crate::peers::Moved;
use crate::proto::{Membership, NodeId, Report};

/// So many in a row are not just a busy moment.
const FAILURES_OF_AN_UNREACHABLE_NODE: u32 = 4;

/// Every member but this node.
pub(crate) type PeerStates = BTreeMap<NodeId, PeerState>;

/// What is known of another member.
#[derive(Clone)]
pub(crate) struct PeerState {
    /// Its last report, which is current only if there is no `problem`.
    pub report: Option<Report>,
    /// When that came, or else when the member was first asked.
    pub at: Instant,
    /// Why the last probe failed, if it did.
    pub problem: Option<String>,
    /// Probes in a row that had a problem.
    pub(super) failures: u32,
    /// Its wall clock minus this node's.
    pub skew_ms: i64,
    /// The shorter of its last two probes, since one may have had to connect first.
    pub round_trip: Duration,
    /// How long its last probe took.
    pub(super) took: Duration,
    pub moved: Option<Moved>,
}

impl PeerState {
    pub(super) fn unseen() -> Self {
        Self {
            report: None,
            at: Instant::now(),
            problem: None,
            failures: 0,
            skew_ms: 0,
            round_trip: Duration::ZERO,
            took: Duration::ZERO,
            moved: None,
        }
    }

    /// Its last report, unless it has missed more than one probe since.
    pub fn recent(&self) -> Option<&Report> {
        self.report.as_ref().filter(|_| self.failures <= 1)
    }

    /// Its answer to the last probe.
    pub fn current(&self) -> Option<&Report> {
        self.report.as_ref().filter(|_| self.problem.is_none())
    }
}

/// The prober writes it, and anyone may read it.
#[derive(Default)]
pub(crate) struct ClusterView {
    pub(super) peers: Mutex<PeerStates>,
    pub(super) low_disk_peer: RwLock<Option<NodeId>>,
    pub(super) removed: AtomicBool,
    pub(super) peers_have_no_key: AtomicBool,
    /// As of the start of the last probes.
    pub(super) own_applied_index: Mutex<Option<u64>>,
    /// Where each member's own flags say that it is.
    pub(super) announced: Mutex<BTreeMap<NodeId, String>>,
}

impl ClusterView {
    pub fn peers(&self) -> PeerStates {
        self.peers.lock().clone()
    }

    /// Remembers the address that came with a member's probe of this node.
    pub fn note_announced_address(&self, node_id: NodeId, address: String) {
        let is_member = self.peers.lock().contains_key(&node_id);
        if is_member && check_peer_address(&address).is_ok() {
            self.announced.lock().insert(node_id, address);
        }
    }

    /// The members that answer at another address than `membership` has for them.
    pub fn moved(&self, membership: &Membership) -> BTreeMap<NodeId, String> {
        let peers = self.peers.lock();
        let found = membership.members.iter().filter_map(|(id, member)| {
            let peer = peers.get(id).filter(|peer| peer.problem.is_none())?;
            let moved = peer.moved.as_ref()?;
            moved.applies_to(member).then(|| (*id, moved.found.clone()))
        });
        found.collect()
    }

    /// A leader that the others have elected since `term`. Raft cannot tell while it waits for a
    /// hung disk.
    pub fn leader_after(&self, term: u64) -> Option<NodeId> {
        let peers = self.peers.lock();
        let (leader, newest_term) = peers
            .values()
            .filter_map(PeerState::current)
            .filter_map(|report| Some((report.leader?, report.leader_term)))
            .max_by_key(|(_, term)| *term)?;
        (newest_term > term).then_some(leader)
    }

    /// The members that have missed several probes in a row.
    pub fn unreachable(&self) -> Vec<NodeId> {
        let peers = self.peers.lock();
        peers
            .iter()
            .filter(|(_, peer)| peer.failures >= FAILURES_OF_AN_UNREACHABLE_NODE)
            .map(|(id, _)| *id)
            .collect()
    }

    /// Whether no other member has an encryption key. False until the others have been asked.
    pub fn peers_have_no_key(&self) -> bool {
        self.peers_have_no_key.load(Relaxed)
    }

    /// A node whose disk is nearly full, but only while no majority of the voters has space.
    pub fn low_disk_peer(&self) -> Option<NodeId> {
        *self.low_disk_peer.read()
    }

    /// Whether the newest membership that any node has shown leaves this node out.
    pub fn was_removed(&self) -> bool {
        self.removed.load(Relaxed)
    }
}
