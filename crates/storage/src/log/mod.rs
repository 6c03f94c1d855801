//! The Raft log: opaque entries by index, and a few named records, such as the node's vote.
//!
//! It is a series of *frames*, one for each commit, in *segment* files. A database would write
//! every entry twice, and would grow its file at each fsync, which takes twice as long as
//! overwriting. So frames are only ever added, even to remove entries, and a purged segment is kept
//! as a *spare* to be overwritten. To commit here is to fsync a batch on this node; it is not
//! Raft's commit.
//!
//! - `store`: what Raft calls.
//! - `frame`, `segment`: the layout of one commit, and of the files.
//! - `index`: where each entry is, in memory.
//! - `writer`: adds frames.
//! - `recovery`: reads the files back at a start.
//! - `watermark`: how recovery knows that the end of the log is missing.

mod frame;
mod index;
mod recovery;
mod segment;
mod store;
mod watermark;
mod writer;

pub use store::{LogBatch, LogKey, LogStore};
