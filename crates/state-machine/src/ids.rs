//! Ids, and the text that clients see of them.

use std::fmt;

use crate::proto::{AnswerKey, ClaimId, Idempotency, QueueName};

/// The project of the server's own queues. A client's project is never empty.
pub const INTERNAL_PROJECT: &str = "";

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

impl Idempotency {
    /// The key under which the answer is kept.
    pub fn key(&self) -> [u64; 2] {
        [self.key_high, self.key_low]
    }
}

impl From<[u64; 2]> for AnswerKey {
    fn from([high, low]: [u64; 2]) -> Self {
        Self { high, low }
    }
}

impl QueueName {
    /// Whether a send to it is ordered by group and deduplicated. As in SQS, the name says so.
    pub fn is_fifo(&self) -> bool {
        self.name.ends_with(".fifo")
    }
}

impl MessageId {
    /// Reads what `Display` writes.
    pub fn parse(text: &str) -> Option<Self> {
        parse_hex(text.strip_prefix('m')?).map(Self)
    }
}

/// The letter tells an id from a listing's marker, which is all digits.
impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_id(f, b'm', [self.0])
    }
}

impl ClaimId {
    /// Reads what `Display` writes.
    pub fn parse(text: &str) -> Option<Self> {
        let (serial, secret) = text.strip_prefix('c')?.split_at_checked(16)?;
        Some(Self {
            serial: parse_hex(serial)?,
            secret: parse_hex(secret)?,
        })
    }
}

impl fmt::Display for ClaimId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_id(f, b'c', [self.serial, self.secret])
    }
}

/// Unique in the cluster, as a message's id is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SubscriptionId(pub u64);

impl SubscriptionId {
    /// The hidden queue in which the subscription's notifications wait.
    pub fn queue(self) -> QueueName {
        QueueName {
            project: INTERNAL_PROJECT.into(),
            name: self.to_string(),
        }
    }

    /// The subscription whose hidden queue this is, if it is one.
    pub fn of_queue(queue: &QueueName) -> Option<Self> {
        (queue.project == INTERNAL_PROJECT).then(|| Self::parse(&queue.name))?
    }

    /// Reads what `Display` writes.
    pub fn parse(text: &str) -> Option<Self> {
        parse_hex(text.strip_prefix('s')?).map(Self)
    }
}

impl fmt::Display for SubscriptionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_id(f, b's', [self.0])
    }
}

/// A letter and 16 hex digits for each number. `{:016x}` would write its zeros one at a time, and
/// replies are full of ids.
fn write_id<const N: usize>(
    f: &mut fmt::Formatter<'_>,
    letter: u8,
    numbers: [u64; N],
) -> fmt::Result {
    let mut text = [letter; 33];
    for (digits, number) in text[1..].as_chunks_mut::<16>().0.iter_mut().zip(numbers) {
        *digits = std::array::from_fn(|place| {
            b"0123456789abcdef"[(number >> (60 - 4 * place)) as usize % 16]
        });
    }

    f.write_str(str::from_utf8(&text[..1 + 16 * N]).map_err(|_| fmt::Error)?)
}

fn parse_hex(text: &str) -> Option<u64> {
    // `from_str_radix` alone would take a sign.
    let is_hex = text.len() == 16 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_hex.then(|| u64::from_str_radix(text, 16).ok())?
}
