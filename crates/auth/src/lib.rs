//! Who a caller is and what it may do, and the keys that protect pre-signed URLs and bodies.
//!
//! A request's token is the first admin token of the settings, a built-in token whose hash is in
//! the replicated state, or a Keystone token. Each kind becomes a [`Principal`]: a project and a
//! [`Role`]. This crate only identifies callers. The code that serves an operation asks the role
//! for the [`Permission`] that it needs.
//!
//! In reading order:
//! - `settings`: the flags.
//! - `role` and `principal`: what a caller may do, and who it is.
//! - `authenticator`: from a token to a principal, through `token` or `keystone/`.
//! - [`signing`]: pre-signed URLs, which stand in for a token.
//! - [`sigv4`] and `access_key`: the signatures of SQS, and the pair of keys that a built-in token
//!   can have for them.
//! - `encryption`: the keys that encrypt message bodies.
//! - `secret`: reads and hashes secrets for all of those.

mod access_key;
mod authenticator;
mod compat;
mod encryption;
mod keystone;
mod principal;
mod role;
mod secret;
mod settings;
pub mod signing;
pub mod sigv4;
mod token;

pub use access_key::{
    AccessKey, AccessKeyError, KeyPair, format_access_key_id, parse_access_key_id,
};
pub use authenticator::Authenticator;
pub use encryption::Keyring;
pub use keystone::{Keystone, TrustError, delete_ended_trusts};
pub use principal::{AuthError, DEFAULT_PROJECT, Principal};
pub use role::{Permission, Role};
pub use secret::read_secret;
pub use settings::Settings;
pub use token::{format_token_id, mint_token, parse_token_id};
