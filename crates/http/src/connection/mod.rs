//! Connections: how many there may be, how long they may idle, and how they close.
//!
//! The listener is never left unanswered. Beyond `--max-connections` it takes a few *spare*
//! connections, each for one short exchange. So a new client is served or refused at once, and a
//! health check gets its answer. Running out is *pressure*, which makes idle connections close
//! early.
//!
//! - `accept`: the loop that accepts connections and counts them.
//! - `server`: what the connections share, and which protocol gets a request.
//! - `lifetime`: one connection, from its handshake to its close.
//! - `unsent`: cutting off a client that does not read its replies.
//! - `read_buffers`, `socket`: the stream under hyper, which reports to `activity`.

mod accept;
mod activity;
mod lifetime;
mod read_buffers;
mod server;
mod socket;
mod unsent;

pub use accept::serve;
pub use server::Protocol;
