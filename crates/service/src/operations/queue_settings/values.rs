//! A queue's settings as a caller reads them, and a change to some of them.

use std::ops::RangeInclusive;

use quorate_auth::Keyring;
use quorate_state_machine::QueueConfig;
use quorate_state_machine::proto::QueueDocuments;

use super::access_policy;
use super::dead_letters::{DeadLetterRule, SourcePolicy};
use crate::error::not_in_range;
use crate::names::Queue;
use crate::queue_problem::{QueueProblem, Setting};
use crate::settings::Limits;
use crate::sqs_limits::{DELAY_S, MESSAGE_BYTES_MAX, VISIBILITY_S, WAIT_S};

const RETENTION_S: RangeInclusive<u32> = 60..=1_209_600;
const MESSAGE_BYTES: RangeInclusive<u32> = 1024..=MESSAGE_BYTES_MAX;
const RECEIVES: RangeInclusive<u32> = 1..=1000;
const KEY_REUSE_S: RangeInclusive<u32> = 60..=86_400;
const DEFAULT_KEY_REUSE_S: u32 = 300;
const KEY_NAME_BYTES_MAX: usize = 2048;

/// Whether a queue encrypts its bodies. It does so with the nodes' own keys either way.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Encryption {
    Off,
    Managed,
    /// The name is only kept, for those who expect to read it back.
    UnderKeyName(String),
}

/// The settings that are in force, whichever protocol made the queue.
#[derive(Debug, Clone, PartialEq)]
pub struct SettingValues {
    pub visibility_s: u32,
    pub delay_s: u32,
    pub wait_s: u32,
    pub retention_s: u32,
    pub message_bytes_max: u32,
    pub encryption: Encryption,
    /// `None` while the queue names no key, unless it has been given another than the default.
    pub key_reuse_s: Option<u32>,
    /// JSON text, or empty.
    pub access_policy: String,
    pub dead_letter_rule: Option<DeadLetterRule>,
    /// JSON text, or empty.
    pub source_policy: String,
    /// The rest count only if this is set.
    pub is_fifo: bool,
    pub deduplicates_by_content: bool,
    pub deduplicates_by_group: bool,
    pub limits_throughput_by_group: bool,
}

impl SettingValues {
    pub(super) fn of(queue: &Queue, config: &QueueConfig, limits: &Limits) -> Self {
        let QueueConfig {
            settings,
            documents,
            policy,
            ..
        } = config;
        let encryption = Encryption::of(policy.encrypt, documents);
        let key_reuse_s = match documents.kms_reuse_s {
            0 | DEFAULT_KEY_REUSE_S if encryption.key_name().is_empty() => None,
            0 => Some(DEFAULT_KEY_REUSE_S),
            seconds => Some(seconds),
        };

        Self {
            visibility_s: settings.visibility_s,
            delay_s: policy.default_delay_s,
            wait_s: settings.wait_s,
            retention_s: policy.default_ttl_s.unwrap_or(limits.default_message_ttl),
            message_bytes_max: settings.message_bytes_max,
            encryption,
            key_reuse_s,
            access_policy: documents.policy.clone(),
            dead_letter_rule: DeadLetterRule::of(queue, policy),
            source_policy: documents.redrive_allow_policy.clone(),
            is_fifo: queue.is_fifo(),
            deduplicates_by_content: settings.deduplicates_by_content,
            deduplicates_by_group: settings.deduplicates_by_group,
            limits_throughput_by_group: settings.limits_throughput_by_group,
        }
    }
}

impl Encryption {
    /// REST can turn encryption off and leave the key's name, so the name alone says nothing.
    pub(super) fn of(encrypts: bool, documents: &QueueDocuments) -> Self {
        match documents.kms_key_id.as_str() {
            _ if !encrypts => Self::Off,
            "" => Self::Managed,
            name => Self::UnderKeyName(name.to_owned()),
        }
    }

    fn key_name(&self) -> &str {
        match self {
            Self::UnderKeyName(name) => name,
            Self::Off | Self::Managed => "",
        }
    }
}

/// `None` leaves a setting as it is. Empty text removes a policy or a key's name.
#[derive(Debug, Default)]
pub struct SettingChanges {
    pub visibility_s: Option<u32>,
    pub delay_s: Option<u32>,
    pub wait_s: Option<u32>,
    pub retention_s: Option<u32>,
    pub message_bytes_max: Option<u32>,
    pub managed_encryption: Option<bool>,
    pub key_name: Option<String>,
    pub key_reuse_s: Option<u32>,
    pub access_policy: Option<String>,
    pub dead_letter_rule: Option<Option<DeadLetterRule>>,
    pub source_policy: Option<String>,
    /// It follows from the queue's name, so it can only be confirmed.
    pub is_fifo: Option<bool>,
    pub deduplicates_by_content: Option<bool>,
    pub deduplicates_by_group: Option<bool>,
    pub limits_throughput_by_group: Option<bool>,
}

impl SettingChanges {
    /// The checks that need no read.
    pub(super) fn check(
        &self,
        queue: &Queue,
        limits: &Limits,
        keyring: &Keyring,
    ) -> Result<(), QueueProblem> {
        self.check_fifo_settings(queue)?;
        self.check_numbers(limits)?;
        self.check_encryption(keyring)?;

        if let Some(text) = non_empty(&self.access_policy) {
            access_policy::check(text)?;
        }
        if let Some(text) = non_empty(&self.source_policy) {
            SourcePolicy::parse(text).map_err(|reason| Setting::SourcePolicy.refuse(reason))?;
        }
        Ok(())
    }

    fn check_fifo_settings(&self, queue: &Queue) -> Result<(), QueueProblem> {
        if queue.is_fifo() {
            if self.is_fifo == Some(false) {
                return Err(Setting::Fifo.refuse("the type of a queue cannot be changed"));
            }
            return Ok(());
        }

        let fifo_settings = [
            (Setting::Fifo, self.is_fifo),
            (Setting::ContentDeduplication, self.deduplicates_by_content),
            (Setting::GroupDeduplication, self.deduplicates_by_group),
            (Setting::GroupThroughput, self.limits_throughput_by_group),
        ];
        match fifo_settings.iter().find(|(_, value)| value.is_some()) {
            Some((setting, _)) => Err(QueueProblem::OnlyForFifo(*setting)),
            None => Ok(()),
        }
    }

    fn check_numbers(&self, limits: &Limits) -> Result<(), QueueProblem> {
        // These two are in the metadata, so the node's limits on that hold as well.
        let delays = overlap(DELAY_S, limits.message_delay());
        let retentions = overlap(RETENTION_S, limits.message_ttl());

        let numbers = [
            (Setting::Visibility, self.visibility_s, VISIBILITY_S),
            (Setting::Delay, self.delay_s, delays),
            (Setting::Wait, self.wait_s, WAIT_S),
            (Setting::Retention, self.retention_s, retentions),
            (Setting::MessageSize, self.message_bytes_max, MESSAGE_BYTES),
            (Setting::KeyReuse, self.key_reuse_s, KEY_REUSE_S),
        ];
        for (setting, value, range) in numbers {
            if let Some(value) = value.filter(|value| !range.contains(value)) {
                return Err(setting.refuse(not_in_range("it", &value.to_string(), &range)));
            }
        }

        if let Some(Some(rule)) = &self.dead_letter_rule
            && !RECEIVES.contains(&rule.receives_max)
        {
            let count = rule.receives_max.to_string();
            let reason = not_in_range("its count of receives", &count, &RECEIVES);
            return Err(Setting::DeadLetterRule.refuse(reason));
        }
        Ok(())
    }

    fn check_encryption(&self, keyring: &Keyring) -> Result<(), QueueProblem> {
        let wants_managed = self.managed_encryption == Some(true);
        let setting = match non_empty(&self.key_name) {
            Some(_) if wants_managed => {
                let reason = "a queue cannot both name a key and have managed encryption";
                return Err(Setting::KeyName.refuse(reason));
            }
            Some(name) if name.len() > KEY_NAME_BYTES_MAX => {
                let reason = format!("it may have at most {KEY_NAME_BYTES_MAX} bytes");
                return Err(Setting::KeyName.refuse(reason));
            }
            Some(_) => Setting::KeyName,
            None if wants_managed => Setting::ManagedEncryption,
            None => return Ok(()),
        };

        if keyring.is_empty() {
            return Err(setting.refuse(
                "it asks for encryption, but the server has no key; see --encryption-key-file",
            ));
        }
        Ok(())
    }

    /// Turning off one kind of encryption leaves the other kind on.
    pub(super) fn encryption_after(&self, before: Encryption) -> Encryption {
        if let Some(name) = non_empty(&self.key_name) {
            return Encryption::UnderKeyName(name.to_owned());
        }

        match (before, self.managed_encryption) {
            (_, Some(true)) => Encryption::Managed,
            (Encryption::Managed, Some(false)) => Encryption::Off,
            (Encryption::UnderKeyName(_), _) if self.key_name.is_some() => Encryption::Off,
            (before, _) => before,
        }
    }

    /// The first setting that is given, and has another value now.
    pub(super) fn first_difference(&self, now: &SettingValues) -> Option<Setting> {
        use Setting::*;

        let is_managed = now.encryption == Encryption::Managed;
        let key_name = now.encryption.key_name().to_owned();
        let key_reuse_s = now.key_reuse_s.unwrap_or(DEFAULT_KEY_REUSE_S);
        let differences = [
            differs(Visibility, &self.visibility_s, &now.visibility_s),
            differs(Delay, &self.delay_s, &now.delay_s),
            differs(Wait, &self.wait_s, &now.wait_s),
            differs(Retention, &self.retention_s, &now.retention_s),
            differs(MessageSize, &self.message_bytes_max, &now.message_bytes_max),
            differs(ManagedEncryption, &self.managed_encryption, &is_managed),
            differs(KeyName, &self.key_name, &key_name),
            differs(KeyReuse, &self.key_reuse_s, &key_reuse_s),
            json_differs(AccessPolicy, &self.access_policy, &now.access_policy),
            differs(
                DeadLetterRule,
                &self.dead_letter_rule,
                &now.dead_letter_rule,
            ),
            json_differs(SourcePolicy, &self.source_policy, &now.source_policy),
            differs(
                ContentDeduplication,
                &self.deduplicates_by_content,
                &now.deduplicates_by_content,
            ),
            differs(
                GroupDeduplication,
                &self.deduplicates_by_group,
                &now.deduplicates_by_group,
            ),
            differs(
                GroupThroughput,
                &self.limits_throughput_by_group,
                &now.limits_throughput_by_group,
            ),
        ];
        differences.into_iter().flatten().next()
    }
}

fn differs<T: PartialEq>(setting: Setting, given: &Option<T>, now: &T) -> Option<Setting> {
    (given.as_ref()? != now).then_some(setting)
}

/// Spacing and the order of keys make no difference.
fn json_differs(setting: Setting, given: &Option<String>, now: &str) -> Option<Setting> {
    let given = given.as_ref()?;
    let parse = serde_json::from_str::<serde_json::Value>;
    let is_same = given == now || matches!((parse(given), parse(now)), (Ok(a), Ok(b)) if a == b);
    (!is_same).then_some(setting)
}

fn non_empty(text: &Option<String>) -> Option<&str> {
    text.as_deref().filter(|text| !text.is_empty())
}

fn overlap(a: RangeInclusive<u32>, b: RangeInclusive<u32>) -> RangeInclusive<u32> {
    *a.start().max(b.start())..=*a.end().min(b.end())
}
