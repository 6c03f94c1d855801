//! Shares what a node has little of between projects, so that one project's load does not starve
//! another's.
//!
//! - `budget.rs`: a [`Budget`] is an amount, such as bytes or sockets. A project's share shrinks as
//!   the budget fills, so some is left for whoever comes next.
//! - `semaphore.rs`: a [`FairSemaphore`] lets a few jobs run at once, and goes round the projects
//!   that wait.
//! - `pacer.rs`: a [`Pacer`] keeps computation from holding up the async threads, which Raft's
//!   heartbeats need.
//! - `fifo.rs` keeps each project's callers in order, for the first two.
//!
//! None of them limits how long a caller waits. The caller does, by dropping the future.

mod budget;
mod fifo;
mod pacer;
mod semaphore;

pub use budget::{Budget, Reservation};
pub use pacer::Pacer;
pub use semaphore::FairSemaphore;
