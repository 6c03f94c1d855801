//! The REST API, on real processes.
//!
//! Most tests run once for each dialect of the API, through the `Api` in `support.rs`. Start with
//! `queues.rs`, `messages.rs` and `claims.rs`. `status_tables.rs` and `examples.rs` hold the server
//! to the published manuals, and `manual.rs` to our own. The other files each take one matter that
//! concerns every route.

mod browsing;
mod claims;
mod command_line;
mod crowding;
mod discovery;
mod examples;
mod headers;
mod input;
mod lifetimes;
mod limits;
mod manual;
mod messages;
mod openapi;
mod paging;
mod queues;
mod status_tables;
mod support;
mod transport;
