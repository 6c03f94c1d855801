//! The machines under the cluster: a host, a disk and a clock for each node, and the network
//! between them. The faults are made in the kernel and around the process, so the server under test
//! is the one that is shipped.
//!
//! `sandbox.rs` puts the suite into namespaces of its own. `hosts.rs` has the addresses, which
//! `network.rs` wires up, with `relay.rs` between the peers. `node.rs` has the harness start a
//! server on a host, with a `disk.rs` of its own. `tracer.rs` tampers with its fsyncs, and
//! `client.rs` calls its API. `system.rs` runs `ip`, `mount` and the like.

pub mod client;
pub mod disk;
pub mod hosts;
pub mod network;
pub mod node;
mod relay;
pub mod sandbox;
mod system;
pub mod tracer;
