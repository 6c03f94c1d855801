//! The API port: what any protocol on it needs.
//!
//! The binary gives [`serve`] a [`Port`] and its [`Protocol`]s. This crate accepts the connections
//! and hands each request to the protocol that recognises it. The protocol runs the request inside
//! an [`Exchange`], which admits it, reads its body within bounds, and at the end logs it, counts
//! it and encodes its reply. So every protocol has the same limits, log and metrics.
//!
//! In reading order:
//!
//! - `port`, `settings`: what all requests share.
//! - `connection/`: accepting connections, and deciding when each must close.
//! - `exchange`: one request, from its head to its reply.
//! - `capacity`: the memory that requests under way may hold.
//! - `request/`: headers, bodies, gzip and charsets.
//! - `browsers`: CORS, and keeping web pages out of an open node.
//! - `reply`, `encoding`: building a reply, and compressing and counting it.
//! - `record`: the request log, the audit log and the request metrics.
//! - `client_address`: where a request came from, behind any trusted proxies.
//! - `error`: why the port refuses a request.

mod browsers;
mod capacity;
mod client_address;
mod connection;
mod encoding;
mod error;
mod exchange;
mod port;
mod record;
pub mod reply;
mod request;
mod settings;

pub use capacity::connection_of;
pub use connection::{Protocol, serve};
pub use error::{Error, too_large};
pub use exchange::Exchange;
pub use port::{Port, Security};
pub use record::{Ending, Route, without_quotations};
pub use request::{RequestBody, headers, text};
pub use settings::{HttpSettings, RequestLog};
