//! Turns a checked change of settings into the command that stores it.

use quorate_state_machine::QueueConfig;
use quorate_state_machine::metadata::{
    DEAD_LETTER_QUEUE, DEFAULT_MESSAGE_DELAY, DEFAULT_MESSAGE_TTL, ENABLE_ENCRYPT_MESSAGES,
    MAX_CLAIM_COUNT,
};
use quorate_state_machine::proto::{
    Configure, MetadataEdit, PatchMetadata, Policy, QueueDocuments, QueueSettings,
};

use super::dead_letters::DeadLetterRule;
use super::tags::Tags;
use super::values::{Encryption, SettingChanges};
use crate::names::Queue;
use crate::settings::Limits;

/// Four days.
const DEFAULT_RETENTION_S: u32 = 345_600;

/// Makes a queue that has SQS's defaults but for `changes`.
pub(super) fn to_create(
    queue: &Queue,
    changes: &SettingChanges,
    tags: &Tags,
    limits: &Limits,
) -> Configure {
    let defaults = Draft {
        settings: QueueSettings::SQS_DEFAULTS,
        documents: QueueDocuments {
            tags: tags.clone(),
            ..QueueDocuments::default()
        },
        edits: Vec::new(),
    };
    let mut draft = defaults.with(queue, changes, &Policy::default());

    if changes.retention_s.is_none() {
        let allowed_s = DEFAULT_RETENTION_S.clamp(limits.min_message_ttl, limits.max_message_ttl);
        draft.edit(DEFAULT_MESSAGE_TTL, Some(allowed_s));
    }
    draft.into_command(limits)
}

/// Changes the queue, if it is still as `config` says.
pub(super) fn to_change(
    queue: &Queue,
    changes: &SettingChanges,
    config: QueueConfig,
    limits: &Limits,
) -> Configure {
    let stored = Draft {
        settings: config.settings,
        documents: config.documents,
        edits: Vec::new(),
    };
    let draft = stored.with(queue, changes, &config.policy);

    Configure {
        revision: Some(config.revision),
        ..draft.into_command(limits)
    }
}

/// The three places that settings are stored in.
struct Draft {
    settings: QueueSettings,
    documents: QueueDocuments,
    /// To the metadata.
    edits: Vec<MetadataEdit>,
}

impl Draft {
    /// `policy` is what the metadata says so far.
    fn with(mut self, queue: &Queue, changes: &SettingChanges, policy: &Policy) -> Self {
        let settings = &mut self.settings;
        set(&mut settings.visibility_s, &changes.visibility_s);
        set(&mut settings.wait_s, &changes.wait_s);
        set(&mut settings.message_bytes_max, &changes.message_bytes_max);
        set(
            &mut settings.deduplicates_by_content,
            &changes.deduplicates_by_content,
        );
        set(
            &mut settings.deduplicates_by_group,
            &changes.deduplicates_by_group,
        );
        set(
            &mut settings.limits_throughput_by_group,
            &changes.limits_throughput_by_group,
        );

        let documents = &mut self.documents;
        set(&mut documents.policy, &changes.access_policy);
        set(&mut documents.redrive_allow_policy, &changes.source_policy);
        set(&mut documents.kms_reuse_s, &changes.key_reuse_s);

        if changes.retention_s.is_some() {
            self.edit(DEFAULT_MESSAGE_TTL, changes.retention_s);
        }
        if changes.delay_s.is_some() {
            self.edit(DEFAULT_MESSAGE_DELAY, changes.delay_s);
        }
        // To remove a rule that is not there must spare a dead-letter queue that REST has set for
        // expired or rejected messages alone.
        if let Some(rule) = &changes.dead_letter_rule
            && *rule != DeadLetterRule::of(queue, policy)
        {
            self.set_dead_letter_rule(rule.as_ref());
        }

        let encryption = changes.encryption_after(Encryption::of(policy.encrypt, &self.documents));
        self.set_encryption(encryption, policy.encrypt);
        self
    }

    fn set_dead_letter_rule(&mut self, rule: Option<&DeadLetterRule>) {
        // A queue's name has no character that JSON would escape.
        let quoted_name = rule.map(|rule| format!("\"{}\"", rule.queue));
        self.edit(DEAD_LETTER_QUEUE, quoted_name);
        self.edit(MAX_CLAIM_COUNT, rule.map(|rule| rule.receives_max));
    }

    fn set_encryption(&mut self, encryption: Encryption, did_encrypt: bool) {
        let encrypts = encryption != Encryption::Off;
        if encrypts != did_encrypt {
            self.edit(ENABLE_ENCRYPT_MESSAGES, Some(encrypts));
        }

        self.documents.kms_key_id = match encryption {
            Encryption::UnderKeyName(name) => name,
            Encryption::Off | Encryption::Managed => String::new(),
        };
    }

    /// `None` removes the key.
    fn edit(&mut self, key: &str, json: Option<impl ToString>) {
        self.edits.push(MetadataEdit {
            key: key.to_owned(),
            value: json.map(|json| json.to_string()),
            must_exist: false,
        });
    }

    fn into_command(self, limits: &Limits) -> Configure {
        let has_edits = !self.edits.is_empty();
        let patch = PatchMetadata {
            edits: self.edits,
            bytes_max: limits.max_metadata_bytes.into(),
        };
        Configure {
            revision: None,
            settings: Some(self.settings),
            documents: Some(self.documents),
            metadata: has_edits.then_some(patch),
        }
    }
}

fn set<T: Clone>(stored: &mut T, change: &Option<T>) {
    if let Some(value) = change {
        stored.clone_from(value);
    }
}
