//! The queue rules, tested through the crate's public interface. One binary, so that it links once.

// Commands end in `..Default::default()` even when complete, so that a new field breaks no test.
#![allow(clippy::needless_update)]

mod commands;
mod cost;
mod lineages;
mod property;
mod replica;
mod restore;
mod script;
mod sqs_commands;
