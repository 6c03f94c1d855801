//! The rules for what a new message may have beside its body.

use std::fmt::Display;
use std::ops::RangeInclusive;

use jiff::Timestamp;
use quorate_state_machine::PRIORITY_MAX;
use quorate_state_machine::proto::new_message::Due;
use quorate_state_machine::proto::{Attribute, Envelope, NewMessage};

use crate::caller::Caller;
use crate::error::{Error, Result, excerpt, in_range};
use crate::idempotency;
use crate::settings::Limits;

/// Up to a year.
pub const DELIVER_IN_S: RangeInclusive<u32> = 0..=365 * 24 * 3600;
pub const PRIORITIES: RangeInclusive<u32> = 0..=PRIORITY_MAX;
pub const ATTRIBUTES_MAX: usize = 32;
pub const ATTRIBUTE_NAME_CHARS_MAX: usize = 256;

/// The rules as of one request. It owns all that it needs, so that a long post can be read on
/// another thread. In its methods, `what` names the message in an error.
pub struct MessageRules {
    pub limits: Limits,
    now_ms: u64,
    /// Until version 2 is on, a group is known only by its hash.
    keeps_group_names: bool,
}

impl Caller<'_> {
    pub fn message_rules(&self) -> MessageRules {
        MessageRules {
            limits: self.limits().clone(),
            now_ms: self.node.wall_time_ms(),
            keeps_group_names: self.node.expects_version(2),
        }
    }
}

impl MessageRules {
    /// A time in the past means now.
    pub fn due_at(time: Timestamp) -> Due {
        // Rounded up, so that the message is never early.
        let has_fraction = time.subsec_nanosecond() % 1_000_000 > 0;
        let unix_ms = time.as_millisecond() + i64::from(has_fraction);
        Due::DeliverAtMs(unix_ms.max(0) as u64)
    }

    /// Puts a message in a group and gives it attributes. Its body must be set already.
    pub fn attach(
        &self,
        what: impl Display,
        message: &mut NewMessage,
        group: Option<String>,
        attributes: Vec<Attribute>,
    ) -> Result<()> {
        check_attributes(&what, &attributes)?;
        if let Some(group) = &group {
            message.group = self.group_id(&what, group)?;
        }

        let group = group.filter(|_| self.keeps_group_names).unwrap_or_default();
        if !group.is_empty() || !attributes.is_empty() {
            let envelope = Envelope {
                attributes,
                group,
                ..Envelope::default()
            };
            message.body = envelope.wrap(&message.body);
            message.has_envelope = true;
        }
        Ok(())
    }

    /// Checks all that can be told from outside the body.
    pub(super) fn check(&self, what: impl Display, message: &NewMessage) -> Result<()> {
        if let Some(ttl_s) = message.ttl_s {
            in_range(format_args!("{what}.ttl"), ttl_s, self.limits.message_ttl())?;
        }
        if let Some(delay_s) = message.delay_s {
            in_range(
                format_args!("{what}.delay"),
                delay_s,
                self.limits.message_delay(),
            )?;
        }
        if let Some(priority) = message.priority {
            in_range(format_args!("{what}.priority"), priority, PRIORITIES)?;
        }

        let latest_ms = self.now_ms + u64::from(*DELIVER_IN_S.end()) * 1000;
        match message.due {
            Some(_) if message.delay_s.is_some() => Err(Error::Invalid(format!(
                "{what}.delay cannot go with deliver_in or deliver_at; give one of them"
            ))),
            Some(Due::DeliverInS(seconds)) => {
                in_range(format_args!("{what}.deliver_in"), seconds, DELIVER_IN_S).map(drop)
            }
            Some(Due::DeliverAtMs(unix_ms)) if unix_ms > latest_ms => Err(Error::Invalid(format!(
                "{what}.deliver_at is more than a year from now"
            ))),
            Some(Due::DeliverAtMs(_)) | None => Ok(()),
        }
    }

    fn group_id(&self, what: impl Display, name: &str) -> Result<u64> {
        let length = name.chars().count();
        let length_max = self.limits.max_group_length as usize;
        if !(1..=length_max).contains(&length) {
            return Err(Error::Invalid(format!(
                "{what}.group has {length} characters, but may have 1 to {length_max}"
            )));
        }
        Ok(group_hash(name))
    }

    /// A protocol may ask this before it copies the attributes.
    pub fn check_attribute_count(what: impl Display, count: usize) -> Result<()> {
        if count <= ATTRIBUTES_MAX {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "{what}.attributes has {count} entries, but may have at most {ATTRIBUTES_MAX}"
        )))
    }
}

/// The rules know a group by a hash. Two groups that shared one would wait for each other, and no
/// more.
pub(super) fn group_hash(name: &str) -> u64 {
    let [hash, _] = idempotency::hash(&[name.as_bytes()]);
    // 0 is no group.
    hash.max(1)
}

fn check_attributes(what: impl Display, attributes: &[Attribute]) -> Result<()> {
    MessageRules::check_attribute_count(&what, attributes.len())?;
    for (index, Attribute { name, .. }) in attributes.iter().enumerate() {
        let length = name.chars().count();
        if !(1..=ATTRIBUTE_NAME_CHARS_MAX).contains(&length) {
            return Err(Error::Invalid(format!(
                "{what}.attributes has a name of {length} characters, but a name may have 1 to \
                 {ATTRIBUTE_NAME_CHARS_MAX}"
            )));
        }
        if attributes[..index].iter().any(|other| other.name == *name) {
            let name = excerpt(name);
            return Err(Error::Invalid(format!(
                "{what}.attributes has {name:?} twice"
            )));
        }
    }
    Ok(())
}
