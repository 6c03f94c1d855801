//! Ids, and the text that clients see of them.

use std::fmt;

use crate::proto::ClaimId;

/// Unique in the cluster, across queues and for all time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MessageId(pub u64);

/// Tells a client's own messages from those of others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ClientId(pub u128);

impl ClientId {
    /// The high and the low half, as commands and records hold them.
    pub fn halves(self) -> (u64, u64) {
        ((self.0 >> 64) as u64, self.0 as u64)
    }
}

impl MessageId {
    pub fn parse(text: &str) -> Option<Self> {
        parse_hex(text.strip_prefix('m')?).map(Self)
    }
}

/// The letter tells an id from a listing's marker, which is all digits.
impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "m{:016x}", self.0)
    }
}

impl ClaimId {
    pub fn parse(text: &str) -> Option<Self> {
        let (serial, secret) = text.strip_prefix('c')?.split_at_checked(16)?;
        Some(Self { serial: parse_hex(serial)?, secret: parse_hex(secret)? })
    }
}

impl fmt::Display for ClaimId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "c{:016x}{:016x}", self.serial, self.secret)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SubscriptionId(pub u64);

impl SubscriptionId {
    pub fn parse(text: &str) -> Option<Self> {
        parse_hex(text.strip_prefix('s')?).map(Self)
    }
}

impl fmt::Display for SubscriptionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "s{:016x}", self.0)
    }
}

fn parse_hex(text: &str) -> Option<u64> {
    // `from_str_radix` alone would take a sign.
    let is_hex = text.len() == 16 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_hex.then(|| u64::from_str_radix(text, 16).ok())?
}
