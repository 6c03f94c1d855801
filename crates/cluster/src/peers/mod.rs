//! gRPC between nodes, over tonic. This module carries calls, and knows nothing of their meaning.
//!
//! Each call names the cluster and the data directory that it is for. So a node that has lost its
//! disk, or a stranger at a member's address, is never taken for that member.
//!
//! - `protocol.rs`: the versions of the peer protocol, and the limits that both ends share.
//! - `identity.rs`: addresses a call, and checks that address on arrival.
//! - `dialer.rs`: the client side.
//! - `table.rs`: where and how each member can be called at present.
//! - `listener.rs`: accepts connections for the peer server, which is in `node/peer_server.rs`.

mod dialer;
mod identity;
mod listener;
mod protocol;
mod table;

pub(crate) use dialer::{Client, Dialer, describe};
pub(crate) use identity::ClusterIdentity;
pub(crate) use listener::serve;
pub(crate) use protocol::{PROTOCOL_MAX, PROTOCOL_MIN, check_protocol};
pub(crate) use table::{Moved, Peer};
