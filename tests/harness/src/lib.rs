//! Starts real `quorate` processes for the tests, and kills them when a test ends.
//!
//! There are two layers. The lower one starts, signals and watches one process, wherever it runs,
//! and returns errors. The fault suite builds its namespaces on it, and the hostile loads their
//! memory cap. The upper one is for `#[test]`s: it picks loopback ports and temporary directories,
//! and panics when something fails.
//!
//! | File | Job |
//! |---|---|
//! | `command.rs` | Finds the binary, and runs commands that end by themselves |
//! | `serve.rs` | [`ServeCommand`]: a node's command line |
//! | `process.rs` | [`Process`]: spawning, signals, exit and the log |
//! | `client.rs`, `wait.rs` | Whether a node is ready, and polling for that or anything else |
//! | `port.rs` | [`Port`]: a port that no other test takes |
//! | `node.rs`, `cluster.rs` | The upper layer: [`Node`] and [`Cluster`] |
//! | `slow_disk.rs` | Slow and hung disks, without root |

mod client;
mod cluster;
mod command;
mod node;
mod port;
mod process;
mod serve;
mod slow_disk;
mod wait;

pub use client::{CLIENT_ID, client, get_json, is_ready};
pub use cluster::Cluster;
pub use command::{Finished, binary, finish, quorate, run, write_file};
pub use node::Node;
pub use port::Port;
pub use process::Process;
pub use rustix::process::Signal;
pub use serve::{ServeCommand, peer_list};
pub use slow_disk::HANG;
pub use wait::{PATIENCE, eventually, try_eventually};
