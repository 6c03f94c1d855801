//! The names of a queue's attributes, and the text of their values.

use quorate_service::{
    Encryption, MessageCounts, QueueDescription, Setting, SettingChanges, SettingValues, excerpt,
};

use super::problems::{bad_setting, unknown_attribute};
use super::redrive;
use crate::call::Call;
use crate::error::SqsResult;
use crate::input::Input;
use crate::message::characters;

/// The words for `false` and for `true`.
type Choices = [&'static str; 2];

const SCOPES: Choices = ["queue", "messageGroup"];
const THROUGHPUT_LIMITS: Choices = ["perQueue", "perMessageGroupId"];

const ALL: &str = "All";
const ARN: &str = "QueueArn";
const CREATED: &str = "CreatedTimestamp";
const MODIFIED: &str = "LastModifiedTimestamp";
const COUNTS: [&str; 3] = [
    "ApproximateNumberOfMessages",
    "ApproximateNumberOfMessagesNotVisible",
    "ApproximateNumberOfMessagesDelayed",
];

pub(super) fn name_of(setting: Setting) -> &'static str {
    match setting {
        Setting::Visibility => "VisibilityTimeout",
        Setting::Delay => "DelaySeconds",
        Setting::Wait => "ReceiveMessageWaitTimeSeconds",
        Setting::Retention => "MessageRetentionPeriod",
        Setting::MessageSize => "MaximumMessageSize",
        Setting::ManagedEncryption => "SqsManagedSseEnabled",
        Setting::KeyName => "KmsMasterKeyId",
        Setting::KeyReuse => "KmsDataKeyReusePeriodSeconds",
        Setting::AccessPolicy => "Policy",
        Setting::DeadLetterRule => "RedrivePolicy",
        Setting::SourcePolicy => "RedriveAllowPolicy",
        Setting::Fifo => "FifoQueue",
        Setting::ContentDeduplication => "ContentBasedDeduplication",
        Setting::GroupDeduplication => "DeduplicationScope",
        Setting::GroupThroughput => "FifoThroughputLimit",
    }
}

fn setting_named(name: &str) -> Option<Setting> {
    let mut settings = Setting::ALL.into_iter();
    settings.find(|&setting| name_of(setting) == name)
}

/// The request's `Attributes`. It is the service that checks their ranges.
pub(crate) fn changes(call: &Call<'_>, input: &Input) -> SqsResult<SettingChanges> {
    let mut changes = SettingChanges::default();
    for (name, text) in input.text_map("Attributes")? {
        let setting = setting_named(name).ok_or_else(|| unknown_attribute(name))?;
        let read = read_into(&mut changes, call, setting, text);
        read.map_err(|reason| bad_setting(setting, &reason))?;
    }
    Ok(changes)
}

/// An error speaks of the attribute as "it".
fn read_into(
    changes: &mut SettingChanges,
    call: &Call<'_>,
    setting: Setting,
    text: &str,
) -> Result<(), String> {
    // The Query dialect could not give it back.
    if let Some(problem) = characters::problem_with(text) {
        return Err(format!("it {problem}"));
    }

    match setting {
        Setting::Visibility => changes.visibility_s = Some(whole(text)?),
        Setting::Delay => changes.delay_s = Some(whole(text)?),
        Setting::Wait => changes.wait_s = Some(whole(text)?),
        Setting::Retention => changes.retention_s = Some(whole(text)?),
        Setting::MessageSize => changes.message_bytes_max = Some(whole(text)?),
        Setting::ManagedEncryption => changes.managed_encryption = Some(flag(text)?),
        Setting::KeyName => changes.key_name = Some(text.to_owned()),
        Setting::KeyReuse => changes.key_reuse_s = Some(whole(text)?),
        Setting::AccessPolicy => changes.access_policy = Some(text.to_owned()),
        Setting::DeadLetterRule => changes.dead_letter_rule = Some(redrive::rule(call, text)?),
        Setting::SourcePolicy => changes.source_policy = Some(redrive::sources(call, text)?),
        Setting::Fifo => changes.is_fifo = Some(flag(text)?),
        Setting::ContentDeduplication => changes.deduplicates_by_content = Some(flag(text)?),
        Setting::GroupDeduplication => changes.deduplicates_by_group = Some(choice(text, SCOPES)?),
        Setting::GroupThroughput => {
            changes.limits_throughput_by_group = Some(choice(text, THROUGHPUT_LIMITS)?);
        }
    }
    Ok(())
}

fn whole(text: &str) -> Result<u32, String> {
    let reason = |_| format!("it is {:?}, not a whole number in its range", excerpt(text));
    text.parse().map_err(reason)
}

fn flag(text: &str) -> Result<bool, String> {
    choice(&text.to_ascii_lowercase(), ["false", "true"])
}

fn choice(text: &str, [no, yes]: Choices) -> Result<bool, String> {
    if text == no || text == yes {
        return Ok(text == yes);
    }
    let text = excerpt(text);
    Err(format!("it is {text:?}, but must be {no} or {yes}"))
}

/// The attributes that a request asks for.
pub(crate) struct Selection<'a>(Vec<&'a str>);

impl<'a> Selection<'a> {
    pub fn of(input: &'a Input) -> SqsResult<Self> {
        let is_known = |name: &str| {
            [ALL, ARN, CREATED, MODIFIED].contains(&name)
                || COUNTS.contains(&name)
                || setting_named(name).is_some()
        };
        let names = input.texts("AttributeNames")?;
        match names.iter().find(|name| !is_known(name)) {
            Some(name) => Err(unknown_attribute(name)),
            None => Ok(Self(names)),
        }
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|&given| given == name || given == ALL)
    }

    pub fn has_counts(&self) -> bool {
        COUNTS.iter().any(|name| self.has(name))
    }
}

pub(crate) fn of_counts(counts: MessageCounts) -> Vec<(&'static str, String)> {
    let values = [counts.visible, counts.in_flight, counts.delayed];
    let values = values.map(|count| count.to_string());
    COUNTS.into_iter().zip(values).collect()
}

/// All that are set, but for the counts.
pub(crate) fn of_queue(
    call: &Call<'_>,
    name: &str,
    description: &QueueDescription,
) -> Vec<(&'static str, String)> {
    let mut attributes = vec![
        (ARN, call.queue_arn(name)),
        (CREATED, (description.created_unix_ms / 1000).to_string()),
        (MODIFIED, (description.modified_unix_ms / 1000).to_string()),
    ];
    for setting in Setting::ALL {
        if let Some(text) = text_of(call, setting, &description.settings) {
            attributes.push((name_of(setting), text));
        }
    }
    attributes
}

/// `None` if it is unset.
fn text_of(call: &Call<'_>, setting: Setting, values: &SettingValues) -> Option<String> {
    let unless_empty = |text: &String| (!text.is_empty()).then(|| text.clone());
    let if_fifo = |text: String| values.is_fifo.then_some(text);
    let chosen = |choices: Choices, flag: bool| choices[usize::from(flag)].to_owned();

    match setting {
        Setting::Visibility => Some(values.visibility_s.to_string()),
        Setting::Delay => Some(values.delay_s.to_string()),
        Setting::Wait => Some(values.wait_s.to_string()),
        Setting::Retention => Some(values.retention_s.to_string()),
        Setting::MessageSize => Some(values.message_bytes_max.to_string()),
        Setting::ManagedEncryption => Some((values.encryption == Encryption::Managed).to_string()),
        Setting::KeyName => match &values.encryption {
            Encryption::UnderKeyName(name) => Some(name.clone()),
            Encryption::Off | Encryption::Managed => None,
        },
        Setting::KeyReuse => values.key_reuse_s.map(|seconds| seconds.to_string()),
        Setting::AccessPolicy => unless_empty(&values.access_policy),
        Setting::DeadLetterRule => {
            let rule = values.dead_letter_rule.as_ref();
            rule.map(|rule| redrive::text_of(call, rule))
        }
        Setting::SourcePolicy => unless_empty(&values.source_policy),
        Setting::Fifo => if_fifo(true.to_string()),
        Setting::ContentDeduplication => if_fifo(values.deduplicates_by_content.to_string()),
        Setting::GroupDeduplication => if_fifo(chosen(SCOPES, values.deduplicates_by_group)),
        Setting::GroupThroughput => {
            if_fifo(chosen(THROUGHPUT_LIMITS, values.limits_throughput_by_group))
        }
    }
}
