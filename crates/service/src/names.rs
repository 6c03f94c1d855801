//! The names of projects and queues.
//!
//! SQS gives names that REST does not: longer ones, and in v1 those that end in `.fifo`. REST makes
//! no queue with such a name, but reaches one that exists.

use quorate_state_machine::proto::QueueName;

use crate::error::{Error, Result, excerpt};
use crate::settings::Limits;
use crate::sqs_limits::NAME_CHARS_MAX;

/// A checked name in the caller's project, from [`Caller::queue`](crate::Caller::queue).
/// The default is no queue, for a request that names none.
#[derive(Debug, Clone, Default)]
pub struct Queue(pub(crate) QueueName);

impl Queue {
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Whether SQS orders and deduplicates what is sent to it.
    pub fn is_fifo(&self) -> bool {
        self.0.is_fifo()
    }
}

/// What a queue's name may have beside ASCII letters, digits, underscores and hyphens.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NameRule {
    WithDots,
    WithoutDots,
}

/// `what` names the argument in the error.
pub fn check_queue_name(what: &str, name: &str, rule: NameRule, limits: &Limits) -> Result<()> {
    check_name(what, name, rule, limits.max_queue_name_length as usize)
}

/// The same, but lets through a name that SQS could have given.
pub(crate) fn check_possible_name(
    what: &str,
    name: &str,
    rule: NameRule,
    limits: &Limits,
) -> Result<()> {
    match check_queue_name(what, name, rule, limits) {
        Err(_) if is_sqs_name(name) => Ok(()),
        checked => checked,
    }
}

fn is_sqs_name(name: &str) -> bool {
    let stem = name.strip_suffix(".fifo").unwrap_or(name);
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-');
    (1..=NAME_CHARS_MAX).contains(&name.len()) && stem.bytes().all(is_allowed)
}

/// Takes any name that either protocol can give a queue.
pub(crate) fn check_any_queue_name(what: &str, name: &str, limits: &Limits) -> Result<()> {
    let length_max = NAME_CHARS_MAX.max(limits.max_queue_name_length as usize);
    check_name(what, name, NameRule::WithDots, length_max)
}

fn check_name(what: &str, name: &str, rule: NameRule, length_max: usize) -> Result<()> {
    let allows_dots = rule == NameRule::WithDots;
    let is_allowed = |byte: u8| {
        byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-') || (allows_dots && byte == b'.')
    };
    if (1..=length_max).contains(&name.len()) && name.bytes().all(is_allowed) {
        return Ok(());
    }

    let name = excerpt(name);
    let dots = if allows_dots { ", dots" } else { "" };
    Err(Error::InvalidName(format!(
        "{what} is {name:?}, but must be 1 to {length_max} ASCII letters, digits{dots}, \
         underscores and hyphens"
    )))
}

pub(crate) fn check_project_id(project: &str, limits: &Limits) -> Result<()> {
    let length_max = limits.max_project_id_length as usize;
    match project.chars().count() {
        0 => Err(Error::EmptyProject),
        length if length > length_max => Err(Error::InvalidName(format!(
            "the project id has {length} characters, but may have 1 to {length_max}"
        ))),
        _ => Ok(()),
    }
}
