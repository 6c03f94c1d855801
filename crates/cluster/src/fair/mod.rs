//! Shares what a node has little of between projects, so that one project's load does not starve
//! another's.
//!
//! - A [`Budget`] is an amount, such as bytes or sockets. A project's share shrinks as the budget
//!   fills, so some is
//!   left for whoever comes next.
//! - [`Turns`] let a few jobs run at once, and go round the projects that wait.
//! - A [`Pacer`] keeps computation from holding up the async threads, which Raft's heartbeats need.
//!
//! None of them limits how long a caller waits. The caller does, by dropping the future.

mod budget;
mod lines;
mod pacer;
mod turns;

pub use budget::{Budget, Reservation};
pub use pacer::Pacer;
pub use turns::Turns;
