//! The error for each thing that a queue cannot be given.

use quorate_service::{QueueProblem, Setting, TAG_KEY_CHARS_MAX, TAG_VALUE_CHARS_MAX, excerpt};

use super::attributes::name_of;
use crate::error::{Kind, SqsError};

pub(super) fn unknown_attribute(name: &str) -> SqsError {
    let message = format!("Unknown Attribute {}.", excerpt(name));
    SqsError::new(Kind::InvalidAttributeName, message)
}

pub(super) fn bad_setting(setting: Setting, reason: &str) -> SqsError {
    let kind = match setting {
        Setting::DeadLetterRule | Setting::SourcePolicy => Kind::InvalidParameterValue,
        _ => Kind::InvalidAttributeValue,
    };
    let name = name_of(setting);
    let reason = reason.trim_end_matches('.');
    let message = format!("Invalid value for the parameter {name}. Reason: {reason}.");
    SqsError::new(kind, message)
}

impl From<QueueProblem> for SqsError {
    fn from(problem: QueueProblem) -> Self {
        match problem {
            QueueProblem::BadSetting { setting, reason } => bad_setting(setting, &reason),
            QueueProblem::OnlyForFifo(setting) => {
                let name = name_of(setting);
                let message = format!("Unknown Attribute {name}. Only a FIFO queue has it.");
                Self::new(Kind::InvalidAttributeName, message)
            }
            QueueProblem::ExistsWithOther(setting) => {
                let message = format!(
                    "A queue already exists with the same name and a different value for \
                     attribute {}",
                    name_of(setting)
                );
                Self::new(Kind::QueueNameExists, message)
            }

            QueueProblem::TooManyTags { queue } => {
                Self::invalid(format!("Too many tags added for queue {queue}."))
            }
            QueueProblem::TagKeyLength => Self::invalid(format!(
                "Tag keys must be between 1 and {TAG_KEY_CHARS_MAX} characters in length."
            )),
            QueueProblem::TagValueLength => Self::invalid(format!(
                "Tag values must be at most {TAG_VALUE_CHARS_MAX} characters in length."
            )),

            QueueProblem::LabelTaken(label) => {
                Self::invalid_value("Label", &label, "Already exists.")
            }
            QueueProblem::NoSuchLabel(label) => {
                Self::invalid_value("Label", &label, "The policy has no such label.")
            }

            QueueProblem::NotADeadLetterQueue => Self::invalid(
                "The queue of SourceArn must be a dead-letter queue, but no queue's RedrivePolicy \
                 names it.",
            ),
            QueueProblem::NoDestination => Self::no_such_resource("DestinationArn"),
            QueueProblem::BadDestination(reason) => Self::invalid(format!(
                "Invalid value for the parameter DestinationArn. Reason: {reason}."
            )),
        }
    }
}
