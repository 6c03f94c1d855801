//! Why a queue cannot have the settings, tags or move task that were asked for.
//!
//! The cases are apart because a protocol may have its own name for a setting, and its own code
//! for each kind of mistake.

/// One thing that can be set on a queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Setting {
    Visibility,
    Delay,
    Wait,
    Retention,
    MessageSize,
    ManagedEncryption,
    KeyName,
    KeyReuse,
    AccessPolicy,
    DeadLetterRule,
    SourcePolicy,
    Fifo,
    ContentDeduplication,
    GroupDeduplication,
    GroupThroughput,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum QueueProblem {
    /// `reason` speaks of the setting as "it".
    #[error("the setting {setting:?} is refused: {reason}")]
    BadSetting { setting: Setting, reason: String },

    #[error("only a FIFO queue has the setting {0:?}")]
    OnlyForFifo(Setting),

    #[error("the queue exists, with another value of the setting {0:?}")]
    ExistsWithOther(Setting),

    #[error("the queue {queue} would have too many tags")]
    TooManyTags { queue: String },

    #[error("a tag's key is empty or too long")]
    TagKeyLength,

    #[error("a tag's value is too long")]
    TagValueLength,

    #[error("the policy has a statement with the label {0:?} already")]
    LabelTaken(String),

    #[error("the policy has no statement with the label {0:?}")]
    NoSuchLabel(String),

    #[error("no queue sends its dead letters to the source of the move")]
    NotADeadLetterQueue,

    #[error("the destination of the move does not exist")]
    NoDestination,

    /// The text speaks of the destination as "it".
    #[error("the destination of the move is refused: {0}")]
    BadDestination(&'static str),
}

impl Setting {
    pub const ALL: [Self; 15] = [
        Self::Visibility,
        Self::Delay,
        Self::Wait,
        Self::Retention,
        Self::MessageSize,
        Self::ManagedEncryption,
        Self::KeyName,
        Self::KeyReuse,
        Self::AccessPolicy,
        Self::DeadLetterRule,
        Self::SourcePolicy,
        Self::Fifo,
        Self::ContentDeduplication,
        Self::GroupDeduplication,
        Self::GroupThroughput,
    ];

    pub(crate) fn refuse(self, reason: impl Into<String>) -> QueueProblem {
        QueueProblem::BadSetting {
            setting: self,
            reason: reason.into(),
        }
    }
}
