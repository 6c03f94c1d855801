//! Who a caller is and what it may do, and the keys that protect links and bodies.

mod authenticator;
mod keystone;
mod role;
mod sealing;
mod settings;
pub mod signing;
mod token;

pub use authenticator::{AuthError, Authenticator, Principal};
pub use keystone::Keystone;
pub use role::{Permission, Role};
pub use sealing::Keyring;
pub use settings::{Settings, read_secret};
pub use token::{format_token_id, mint_token, parse_token_id};

/// The project of the first admin token, and of requests to an open node that name none.
pub const DEFAULT_PROJECT: &str = "default";

/// A token's SHA-256. Tokens are long and random, so a slow hash would add nothing.
type Digest = [u8; 32];

fn digest(bytes: &[u8]) -> Digest {
    ring::digest::digest(&ring::digest::SHA256, bytes)
        .as_ref()
        .try_into()
        .expect("SHA-256 gives 32 bytes")
}
