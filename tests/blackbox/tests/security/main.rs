//! Who gets in, and what stays secret, on real processes.

mod closed;
mod connections;
mod encryption;
mod keystone;
mod logs;
mod quotas;
mod routes;
mod signed_urls;
mod support;
mod tls;
mod tokens;
