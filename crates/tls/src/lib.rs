//! TLS for the API port, between nodes, and towards Keystone, subscribers and other servers.
//!
//! A node's own certificates come from PEM files that are read again when they change, so renewing
//! one needs no restart. Code that may or may not use TLS handles both cases as one [`Stream`].
//!
//! In reading order:
//! - `api`: the API port's certificate.
//! - `peer`: mutual TLS between nodes.
//! - `roots`: the root certificates that a called server is checked against.
//! - [`certificates`]: makes a cluster's CA and its nodes' certificates.
//! - `handshake`, `reload` and `files`: what those share.

mod api;
pub mod certificates;
mod compat;
mod files;
mod handshake;
mod peer;
mod reload;
mod roots;

pub use api::ApiTls;
#[doc(hidden)]
pub use compat::Trust;
pub use files::TlsError;
pub use handshake::{Io, Stream};
pub use peer::{PEER_NAME, PeerTls};
pub use reload::reload_failure;
pub use roots::RootCertificates;
