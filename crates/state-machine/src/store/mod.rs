//! The state as typed tables over an ordered map of bytes.
//!
//! The rules never write to the disk. A table keeps its changes in memory, and reads see them on
//! top of the disk's records. The node takes them out in one batch when it sees fit, and after a
//! crash the Raft log replays those that were lost.
//!
//! - `disk`: the map that the node provides.
//! - `layout`: what the node's store may know about the keys.
//! - `key`: how typed keys become bytes that sort the same way.
//! - `table`: one table and its buffered changes.
//! - `tables`: all the tables, with their tags.
//! - `tokens`: the tokens' expiry times, which are also kept in memory.
//! - `lineages`: which token made which, kept in memory too.

mod disk;
mod key;
mod layout;
mod lineages;
mod table;
mod tables;
mod tokens;

pub use disk::{Disk, Fault, MemoryDisk, Visitor};
pub(crate) use key::NameKey;
pub use layout::{BODY_TAG, NEIGHBOURS, RESERVED_TAG, SERIAL_TAGS};
pub use lineages::{LINEAGES_MAX, urls_id};
pub(crate) use tables::Tables;
pub use tokens::TOKENS_MAX;
pub(crate) use tokens::TokenExpiries;
