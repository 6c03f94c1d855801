//! The text of a built-in token: a prefix, the id that finds its record, and 256 random bits.

use crate::secret::digest;

/// Keeps a mistyped built-in token from being sent on to Keystone, and lets scanners spot a leaked
/// one.
pub(crate) const PREFIX: &str = "qt_";

/// A new token's id, its text, and the hash to store.
pub fn mint_token() -> (u64, String, Vec<u8>) {
    let id = rand::random_range(1..u64::MAX);
    let secret = hex::encode(rand::random::<[u8; 32]>());
    let text = format!("{PREFIX}{}_{secret}", format_token_id(id));
    let hash = digest(text.as_bytes()).to_vec();
    (id, text, hash)
}

/// As 16 hex digits.
pub fn format_token_id(id: u64) -> String {
    format!("{id:016x}")
}

pub fn parse_token_id(text: &str) -> Option<u64> {
    let mut bytes = [0; 8];
    hex::decode_to_slice(text, &mut bytes).ok()?;
    Some(u64::from_be_bytes(bytes))
}

/// The id within a whole token.
pub(crate) fn id_of(token: &str) -> Option<u64> {
    let (id, _secret) = token.strip_prefix(PREFIX)?.split_once('_')?;
    parse_token_id(id)
}
