//! Who gets in, and what stays secret, on real processes.
//!
//! `support.rs` has nodes that ask for credentials, and callers that hold them. Start with
//! `tokens.rs`, and then `routes.rs`, which tries every route with every kind of caller. The other
//! files each take one more way in, or one thing that must not get out.

mod admin_in_project;
mod audit;
mod cascade;
mod closed;
mod connections;
mod encryption;
mod hangup;
mod keystone;
mod logs;
mod mistakes;
mod openssl;
mod own_authority;
mod project_flag;
mod quotas;
mod renewal;
mod routes;
mod signed_urls;
mod support;
mod tls;
mod tokens;
