//! Reading what a client sends.
//!
//! `body` takes memory for a body before it reads it, so a client that must wait keeps its bytes.
//! `gzip` unzips it within a bound on the work, and `text` turns it into UTF-8. `headers` parses
//! the standard headers that say which of these apply.

mod body;
mod gzip;
pub mod headers;
pub mod text;

pub use body::RequestBody;
pub(crate) use body::{BodyReader, read_start};
