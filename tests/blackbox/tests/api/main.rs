//! The REST API, on real processes.

mod claims;
mod command_line;
mod crowding;
mod discovery;
mod examples;
mod headers;
mod input;
mod lifetimes;
mod limits;
mod messages;
mod openapi;
mod paging;
mod queues;
mod status_tables;
mod support;
mod transport;
