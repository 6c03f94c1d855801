//! The Zaqar / Cloud Queues REST API, with the admin routes, the OpenAPI document and the console.
//!
//! This crate only parses and renders. The rules are the `service` crate's, and the connections
//! are the `http` crate's. v1, v1.1 and v2 are dialects over one set of operations, so a handler
//! serves all three and asks for the version where they differ.
//!
//! In the order of a request:
//!
//! - `routes`: the one table of methods, paths and operations.
//! - `protocol`: the steps that every request takes.
//! - `credentials`: the headers that say who the caller is.
//! - `call`: a request with its project, queue and client id checked.
//! - `handlers/`: one function for each operation. It reads its arguments with `input/`, calls the
//!   service, and writes the reply with `render/`.
//! - `error`: the status and title of every failure.
//!
//! `settings` and `app` are what all requests share, and `openapi/` describes the routes.

mod app;
mod call;
mod compat;
mod credentials;
mod error;
mod handlers;
mod input;
mod openapi;
mod protocol;
mod render;
mod routes;
mod settings;

pub use compat::*;
pub use protocol::protocol;
pub use settings::Settings;
