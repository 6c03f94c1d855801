//! The messages that the clients of both protocols send.

use std::fmt::Write;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::history::Token;

/// Longer than any run and shorter than a jump of the clock, so a message that expires is a lost
/// one.
pub const MESSAGE_TTL_S: u32 = 12 * 3600;

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Body {
    pub token: Token,
    pub bytes: usize,
    pub filling: String,
}

impl Body {
    /// The filling follows from the token, so damage shows, and it does not compress, so it fills a
    /// disk.
    pub fn new(token: Token, bytes: usize) -> Self {
        let mut filling = String::new();
        let mut word = token;
        while filling.len() < bytes {
            word = word
                .wrapping_add(1)
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                .rotate_left(29);
            write!(filling, "{word:016x}").expect("a string takes any write");
        }
        Self {
            token,
            bytes,
            filling,
        }
    }
}

/// `None` unless the body is intact.
pub fn token_of(body: Value) -> Option<Token> {
    let is_intact = |body: &Body| {
        body.bytes <= body.filling.len() && *body == Body::new(body.token, body.bytes)
    };
    serde_json::from_value(body)
        .ok()
        .filter(is_intact)
        .map(|body| body.token)
}
