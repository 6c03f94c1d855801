//! What the last probe found out about how to call each member.

use std::collections::HashMap;

use parking_lot::RwLock;

use super::protocol::{PROTOCOL_MAX, PROTOCOL_MIN, common_protocol};
use crate::proto::Member;

/// A member that does not answer at the membership's address, but does at another.
#[derive(Clone, PartialEq)]
pub(crate) struct Moved {
    pub listed: String,
    pub found: String,
}

impl Moved {
    /// The finding lapses once the membership has another address for the node.
    pub fn applies_to(&self, member: &Member) -> bool {
        self.listed == member.address
    }
}

#[derive(Default)]
pub(crate) struct Peer {
    /// The newest protocol that it speaks. Unknown while it is out of touch: it may come back as an
    /// older release.
    pub protocol_max: Option<u32>,
    pub moved: Option<Moved>,
    pub is_log_paused: bool,
}

/// By directory id.
#[derive(Default)]
pub(crate) struct PeerTable(RwLock<HashMap<u64, Peer>>);

impl PeerTable {
    pub fn replace(&self, peers: HashMap<u64, Peer>) {
        *self.0.write() = peers;
    }

    /// Where the member answers at present.
    pub fn address(&self, member: &Member) -> String {
        let peers = self.0.read();
        let moved = peers
            .get(&member.directory_id)
            .and_then(|peer| peer.moved.as_ref());
        moved
            .filter(|moved| moved.applies_to(member))
            .map_or(&member.address, |moved| &moved.found)
            .clone()
    }

    /// The protocol in which to call the member.
    pub fn protocol(&self, member: &Member) -> u32 {
        let theirs = self
            .0
            .read()
            .get(&member.directory_id)
            .and_then(|peer| peer.protocol_max);
        common_protocol(PROTOCOL_MIN, PROTOCOL_MAX, theirs)
    }

    pub fn is_log_paused(&self, member: &Member) -> bool {
        self.0
            .read()
            .get(&member.directory_id)
            .is_some_and(|peer| peer.is_log_paused)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_address_in_the_membership_overrules_one_that_was_found() {
        let table = PeerTable::default();
        let moved = Some(Moved {
            listed: "old:1".into(),
            found: "found:1".into(),
        });
        let peer = Peer {
            moved,
            ..Peer::default()
        };
        table.replace([(7, peer)].into());

        let listed_at = |address: &str| Member {
            address: address.into(),
            directory_id: 7,
        };
        assert_eq!(table.address(&listed_at("old:1")), "found:1");
        assert_eq!(table.address(&listed_at("new:1")), "new:1");
    }
}
