//! The rules for a queue's metadata, whose values are JSON text.
//!
//! Keys that begin with an underscore are reserved for the server. Each is honoured or refused,
//! so that a misspelt setting is never stored and ignored.

use std::ops::RangeInclusive;

use quorate_auth::Keyring;
use quorate_notify::{RETRY_POLICY, RetryPolicy};
pub use quorate_state_machine::metadata::is_reserved;
use quorate_state_machine::metadata::*;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::error::{Error, Result, excerpt, in_range};
use crate::names::{NameRule, check_possible_name};
use crate::settings::Limits;

/// What a reserved key takes.
pub enum Kind {
    Whole(RangeInclusive<u32>),
    QueueName,
    RetryPolicy,
    Encryption,
    Flag,
}

/// Fails for a reserved key that the server does not know.
pub fn kind_of_reserved(key: &str, limits: &Limits) -> Result<Kind> {
    Ok(match key {
        DEFAULT_MESSAGE_TTL | DEAD_LETTER_QUEUE_MESSAGES_TTL => Kind::Whole(limits.message_ttl()),
        MAX_MESSAGES_POST_SIZE => Kind::Whole(1..=limits.max_post_bytes),
        DEFAULT_MESSAGE_DELAY => Kind::Whole(limits.message_delay()),
        MAX_CLAIM_COUNT => Kind::Whole(1..=u32::MAX),
        DEAD_LETTER_QUEUE => Kind::QueueName,
        RETRY_POLICY => Kind::RetryPolicy,
        ENABLE_ENCRYPT_MESSAGES => Kind::Encryption,
        DEAD_LETTER_ON_EXPIRY => Kind::Flag,
        _ => {
            let key = excerpt(key);
            let known = reserved_defaults(limits).map(|(key, _)| key).join(", ");
            return Err(Error::Invalid(format!(
                "the key {key:?} is not supported; those that may begin with an underscore are \
                 {known}, {DEAD_LETTER_ON_EXPIRY}, {RETRY_POLICY}"
            )));
        }
    })
}

/// The reserved keys that Zaqar shows, each with the value that holds while it is unset.
pub fn reserved_defaults(limits: &Limits) -> [(&'static str, String); 7] {
    [
        (DEFAULT_MESSAGE_TTL, limits.default_message_ttl.to_string()),
        (MAX_MESSAGES_POST_SIZE, limits.max_post_bytes.to_string()),
        (DEFAULT_MESSAGE_DELAY, "0".into()),
        (MAX_CLAIM_COUNT, "null".into()),
        (DEAD_LETTER_QUEUE, "null".into()),
        (DEAD_LETTER_QUEUE_MESSAGES_TTL, "null".into()),
        (ENABLE_ENCRYPT_MESSAGES, "false".into()),
    ]
}

pub(crate) fn check_entry(key: &str, json: &str, limits: &Limits, keyring: &Keyring) -> Result<()> {
    if !is_reserved(key) {
        // Replies hold the text as it is, so anything but one JSON value would break them.
        return parse::<&RawValue>(key, json).map(drop);
    }

    match kind_of_reserved(key, limits)? {
        Kind::Whole(range) => in_range(key, parse_plain(key, json)?, range).map(drop),
        Kind::QueueName => {
            let name: String = parse_plain(key, json)?;
            check_possible_name(key, &name, NameRule::WithDots, limits)
        }
        Kind::RetryPolicy => RetryPolicy::parse(&parse(key, json)?)
            .map(drop)
            .map_err(Error::Invalid),
        Kind::Encryption if parse_plain(key, json)? && keyring.is_empty() => Err(Error::Invalid(
            format!("{key} is true, but the server has no key; see --encryption-key-file"),
        )),
        Kind::Encryption => Ok(()),
        Kind::Flag => parse_plain::<bool>(key, json).map(drop),
    }
}

/// The queue that an entry names, if it is of that kind.
pub(crate) fn named_queue(key: &str, json: &str) -> Result<Option<String>> {
    (key == DEAD_LETTER_QUEUE)
        .then(|| parse(key, json))
        .transpose()
}

fn parse<'a, T: Deserialize<'a>>(key: &str, json: &'a str) -> Result<T> {
    serde_json::from_str(json).map_err(|_| wrong_form(key, json))
}

/// The state machine reads only a value's plainest spelling. It would ignore ` true`, for one, and
/// the queue would not encrypt.
fn parse_plain<T: DeserializeOwned + Serialize>(key: &str, json: &str) -> Result<T> {
    let value = parse(key, json)?;
    match serde_json::to_string(&value) {
        Ok(plain) if plain == json => Ok(value),
        _ => Err(wrong_form(key, json)),
    }
}

fn wrong_form(key: &str, json: &str) -> Error {
    let key = excerpt(key);
    let json = excerpt(json);
    Error::Invalid(format!(
        "{key} is {json:?}, which is not JSON of the right form"
    ))
}
