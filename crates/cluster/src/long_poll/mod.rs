//! Claims that wait for a message.
//!
//! Such a claim is a *waiter*. The leader keeps one *wait list* for each queue, of the waiters on
//! all nodes, and wakes as many as there are ready messages for. A waiter that is woken makes an
//! ordinary claim. None of this is in the log: a new leader is simply told again who waits, and
//! since when.
//!
//! - `waiters.rs`: the waiters of this node.
//! - `relay.rs`: carries their joins to the leader, and its wake-ups back.
//! - `wait_lists.rs`: the leader's side, which decides whom to wake.
//! - `state.rs`: holds both sides, and hears from the state thread.
//!
//! A waiter's own loop of waiting and claiming is `Node::claim_waiting`.

mod relay;
mod state;
mod wait_lists;
mod waiters;

pub(crate) use relay::Relay;
pub(crate) use state::LongPolls;
