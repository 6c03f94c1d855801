//! The table of actions: the name of each, and the operation whose permission it takes.

use quorate_service::Operation;

const LABEL_PREFIX: &str = "sqs:";

/// The longest body of any request. Escaping can triple a message of 1 MiB, and base64 adds a third
/// to a binary attribute before that.
pub(crate) const BODY_BYTES_MAX: u64 = (4 << 20) + (64 << 10);
/// Enough for fifty tags and a policy, however they are escaped.
const SHORT_BODY_BYTES_MAX: u64 = 256 << 10;

/// Makes the enum and its table from one list, so that they cannot disagree.
macro_rules! actions {
    ($($action:ident => $operation:ident,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Action {
            $($action,)*
        }

        impl Action {
            pub fn named(name: &str) -> Option<Self> {
                match name {
                    $(stringify!($action) => Some(Self::$action),)*
                    _ => None,
                }
            }

            /// What the log and the metrics call it, such as `sqs:SendMessage`.
            pub fn label(self) -> &'static str {
                match self {
                    $(Self::$action => concat!("sqs:", stringify!($action)),)*
                }
            }

            pub fn operation(self) -> Operation {
                match self {
                    $(Self::$action => Operation::$operation,)*
                }
            }
        }
    };
}

actions! {
    SendMessage => PostMessages,
    SendMessageBatch => PostMessages,
    ReceiveMessage => CreateClaim,
    DeleteMessage => DeleteMessages,
    DeleteMessageBatch => DeleteMessages,
    ChangeMessageVisibility => RenewClaim,
    ChangeMessageVisibilityBatch => RenewClaim,

    CreateQueue => DeclareQueue,
    GetQueueUrl => FindQueues,
    ListQueues => FindQueues,
    ListDeadLetterSourceQueues => ListQueues,
    DeleteQueue => DeleteQueue,
    PurgeQueue => PurgeQueue,
    GetQueueAttributes => FindQueues,
    SetQueueAttributes => PatchMetadata,

    TagQueue => PatchMetadata,
    UntagQueue => PatchMetadata,
    ListQueueTags => GetMetadata,
    AddPermission => PatchMetadata,
    RemovePermission => PatchMetadata,

    StartMessageMoveTask => Redrive,
    ListMessageMoveTasks => GetMetadata,
    CancelMessageMoveTask => Redrive,
}

impl Action {
    pub fn name(self) -> &'static str {
        &self.label()[LABEL_PREFIX.len()..]
    }

    pub fn body_bytes_max(self) -> u64 {
        match self {
            Self::SendMessage | Self::SendMessageBatch => BODY_BYTES_MAX,
            _ => SHORT_BODY_BYTES_MAX,
        }
    }
}
