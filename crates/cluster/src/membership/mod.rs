//! Who is in the cluster, and who leads it.
//!
//! The membership is a record in the log. It names each member by its address and by the random id
//! of its data directory, so a node that has lost its disk is a stranger, and cannot vote with an
//! empty log. A new member is a *learner*, which gets the log but has no vote, until it has caught
//! up. Only the leader changes the membership, and one change at a time.
//!
//! - `bootstrap.rs`: how a node without a cluster founds or joins one.
//! - `change.rs`: the changes that an operator can ask for, and why one may not be made.
//! - `request.rs`: takes such a change to the leader.
//! - `editor.rs`: the leader makes it.
//! - `newcomer.rs`: the checks on a node that is to be added.
//! - `addresses.rs`: finds a member whose address in the membership is out of date.
//! - `leadership.rs`: passes leadership to another node.

mod addresses;
mod bootstrap;
mod change;
mod editor;
mod leadership;
mod newcomer;
mod request;

pub(crate) use bootstrap::{Bootstrap, check_belongs};
pub use change::{Change, ChangeResult};
pub(crate) use editor::MembershipEditor;
pub(crate) use leadership::Leadership;
pub(crate) use request::request_change;
