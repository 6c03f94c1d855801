//! TLS for the API port, between nodes, and towards Keystone, subscribers and other servers.
//!
//! A node's own certificates come from PEM files that are read again when they change, so renewing
//! one needs no restart. A new one that callers would refuse is not taken. Code that may or may not
//! use TLS handles both cases as one [`Stream`].
//!
//! In reading order:
//! - `api`: the API port's certificate.
//! - `peer`: mutual TLS between nodes.
//! - `roots`: the root certificates that a called server is checked against.
//! - [`certificates`]: makes a cluster's CA and its nodes' certificates, which `issuer` signs.
//! - `handshake`, `reload`, `chain`, `x509` and `files`: what those share.

mod api;
pub mod certificates;
mod chain;
mod compat;
mod files;
mod handshake;
mod issuer;
mod peer;
mod reload;
mod roots;
mod x509;

pub use api::ApiTls;
#[doc(hidden)]
pub use compat::Trust;
pub use files::TlsError;
pub use handshake::{Io, Stream};
pub use peer::{PEER_NAME, PeerTls};
pub use reload::{reload_all, reload_failure};
pub use roots::RootCertificates;
