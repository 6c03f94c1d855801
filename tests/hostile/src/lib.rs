//! Loads of legal requests that cost a cluster as much as its limits allow.
//!
//! A load works in a project of its own, on nodes that need no token. It first makes what it needs,
//! and then sends its requests for a set time. It misses if a request hangs, if a reply is not one
//! that the API documents, or if too few requests were served to show anything. [`LOADS`] lists the
//! loads.
//!
//! There are two ways in. [`run_together`] loads nodes that the caller runs, and leaves it to the
//! caller to watch them, with a [`MemoryCap`] on each. [`benchmark`] starts a cluster of its own,
//! and judges the nodes as well.
//!
//! | File | Job |
//! |---|---|
//! | `target.rs` | The nodes to load, and how hard |
//! | `loads/` | The loads. Each is a function of a `Run` |
//! | `run.rs` | What a load works with: sizes, clients, the time left, and figures to report |
//! | `session.rs`, `tally.rs` | One client, which judges each reply, and the counts of all |
//! | `http.rs`, `bodies.rs`, `subscribers.rs` | Requests, their bodies, and webhooks |
//! | `sqs.rs` | A load's SQS queue, and signed requests to it |
//! | `report.rs` | A load's figures and verdict |
//! | `threads.rs` | Several loads at once |
//! | `cluster.rs`, `memory.rs` | Three nodes, started by the harness, and the cap on their memory |
//! | `benchmark.rs`, `main.rs` | The benchmark and its command line |

mod benchmark;
mod bodies;
mod cluster;
mod http;
mod loads;
mod memory;
mod report;
mod run;
mod session;
mod sqs;
mod subscribers;
mod tally;
mod target;
mod threads;

pub use crate::benchmark::benchmark;
pub use crate::loads::{LOADS, Load};
pub use crate::memory::{MEMORY_CAP_BYTES, MemoryCap};
pub use crate::report::Report;
pub use crate::target::{Size, Target};
pub use crate::threads::run_together;
