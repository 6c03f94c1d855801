//! Every command but `serve` and `bench`, one to a file.
//!
//! Each file has the command's flags, whose doc comments are its help, and a `run` function. Most
//! commands are ordinary clients of the API. `ready` is the shortest and `queue` a typical one.
//! `common` has what several of them share.
//!
//! The structs that `--json` prints have their fields in alphabetical order, which is also the
//! order in which a server's reply is printed.

pub mod backup;
pub mod certs;
pub mod cluster;
mod common;
pub mod completions;
pub mod post;
pub mod project;
pub mod queue;
pub mod ready;
pub mod restore;
pub mod secret;
pub mod subscription;
pub mod token;
pub mod work;
