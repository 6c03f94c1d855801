//! The Zaqar / Cloud Queues REST API. v1, v1.1 and v2 are dialects over one set of operations.

mod access;
mod call;
mod capacity;
mod checksum;
mod cors;
mod encoding;
mod error;
mod handlers;
mod input;
mod message_text;
mod metrics;
mod openapi;
mod rate_limit;
mod read_buffers;
mod reply;
mod routes;
mod server;
mod service;
mod settings;
mod socket;

pub use input::text::{decode as decode_text, line_and_column};
pub use server::serve;
pub use service::Security;
pub use settings::{HttpSettings, Limits, Settings};
