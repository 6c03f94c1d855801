//! The versions of the commands and of their rules.
//!
//! A release drops the fields that it does not know, so it would apply a newer command by an older
//! rule and drift from its peers in silence. A new version is therefore switched on by a log entry,
//! once every member knows it. Until then every release applies the same commands to the same
//! bytes, and any node can go back to the older one.
//!
//! Version 2 bounds what an entry may cost, shares bodies, counts all that a project stores, and
//! serves claims while expiry is behind. It has schedules, priorities, envelopes, errors and
//! rejection, and lets no delay or move end a message. It also has the commands of SQS, and keeps
//! track of what each token has made and of the trusts that have ended.

use crate::metadata::DEAD_LETTER_ON_EXPIRY;
use crate::proto::command::Action;
use crate::proto::*;
use crate::store::Fault;

/// The newest set of commands that this release can apply. A new command, or a change to what one
/// does, belongs to a new version and may be proposed only once
/// [`Machine::version`](crate::Machine::version) has reached it.
pub const VERSION: u32 = 2;

/// Stops this node if the cluster's version is one that it cannot apply.
pub(crate) fn check_version(version: u32) -> Result<(), Fault> {
    if version > VERSION {
        Err(Fault::TooNew(format!("command version {version}")))
    } else {
        Ok(())
    }
}

impl Command {
    /// The version that must be on before this command is proposed.
    ///
    /// The patterns name every field, so a new one does not compile until it has been given a
    /// version here.
    pub fn version_needed(&self) -> u32 {
        let Self {
            queue,
            token_id: _,
            quota,
            idempotency,
            action,
            must_not_grow,
        } = self;
        let (None
        | Some(QueueName {
            project: _,
            name: _,
        })) = queue;
        let (None
        | Some(Quota {
            queues_max: _,
            bytes_max: _,
        })) = quota;
        let (None
        | Some(Idempotency {
            key_high: _,
            key_low: _,
            fingerprint: _,
            window_s: _,
        })) = idempotency;

        if *must_not_grow {
            2
        } else {
            action.as_ref().map_or(1, Action::version_needed)
        }
    }
}

fn two_if(uses_version_2: bool) -> u32 {
    if uses_version_2 { 2 } else { 1 }
}

impl Action {
    fn version_needed(&self) -> u32 {
        match self {
            Self::Post(Post {
                messages,
                client_high: _,
                client_low: _,
                create_queue: _,
                use_policy: _,
                request_bytes: _,
                default_ttl_s: _,
            }) => messages
                .iter()
                .map(NewMessage::version_needed)
                .max()
                .unwrap_or(1),
            Self::Subscribe(Subscribe {
                subscription,
                count_max: _,
            }) => subscription
                .as_ref()
                .map_or(1, SubscriptionRecord::version_needed),
            Self::CreateToken(CreateToken { token, ttl_s: _ }) => {
                token.as_ref().map_or(1, TokenRecord::version_needed)
            }
            Self::RevokeToken(RevokeToken { id: _, cascade }) => two_if(*cascade),
            Self::Delete(Delete {
                ids: _,
                guard,
                claims: _,
                reports_count,
            }) => match Guard::try_from(*guard) {
                Ok(Guard::Unclaimed | Guard::HeldByClaims | Guard::None) | Err(_) => {
                    two_if(*reports_count)
                }
            },
            Self::CreateQueue(CreateQueue { metadata })
            | Self::ReplaceMetadata(ReplaceMetadata { metadata }) => {
                let metadata = metadata.as_ref();
                two_if(
                    metadata.is_some_and(|metadata| metadata.get(DEAD_LETTER_ON_EXPIRY).is_some()),
                )
            }
            Self::PatchMetadata(PatchMetadata {
                edits,
                bytes_max: _,
            }) => {
                let sets_it =
                    |edit: &MetadataEdit| edit.key == DEAD_LETTER_ON_EXPIRY && edit.value.is_some();
                two_if(edits.iter().any(sets_it))
            }
            Self::Release(Release {
                claim: _,
                delay_s: _,
                message_delays_s: _,
                undelivered: _,
                error,
                dead_letter,
            }) => two_if(*dead_letter || !error.is_empty()),
            Self::Redrive(Redrive {
                to: _,
                after: _,
                until: _,
                ids,
            }) => two_if(!ids.is_empty()),
            // Once version 2 has been released, these too must name their fields.
            Self::Configure(_)
            | Self::NoteSignedUrl(_)
            | Self::ForgetTrusts(_)
            | Self::Clear(_)
            | Self::FinishDeliveries(_)
            | Self::Send(_)
            | Self::Receive(_)
            | Self::DeleteReceived(_)
            | Self::ChangeVisibility(_)
            | Self::StartMoveTask(_)
            | Self::CancelMoveTask(_) => 2,
            Self::DeleteQueue(DeleteQueue {})
            | Self::PurgeQueue(PurgeQueue {
                spare_messages: _,
                spare_subscriptions: _,
            })
            | Self::Claim(Claim {
                limit: _,
                ttl_s: _,
                grace_s: _,
                message_ttl_max_s: _,
                secret: _,
                key_ids: _,
                take_over: _,
            })
            | Self::Renew(Renew {
                claim: _,
                ttl_s: _,
                grace_s: _,
                message_ttl_max_s: _,
            })
            | Self::Pop(Pop {
                limit: _,
                key_ids: _,
            })
            | Self::Settle(Settle {})
            | Self::Sweep(Sweep {})
            | Self::RaiseVersion(RaiseVersion { version: _ })
            | Self::SetSigningKey(SetSigningKey { key: _ })
            | Self::UpdateSubscription(UpdateSubscription {
                id: _,
                subscriber: _,
                trust_id: _,
                ttl_s: _,
                options: _,
                confirmed: _,
            })
            | Self::Unsubscribe(Unsubscribe { id: _ })
            | Self::Notify(Notify { id: _, text: _ }) => 1,
        }
    }
}

impl NewMessage {
    fn version_needed(&self) -> u32 {
        let Self {
            body: _,
            ttl_s: _,
            delay_s: _,
            key_id: _,
            group: _,
            priority,
            due,
            has_envelope,
        } = self;
        two_if(priority.is_some() || due.is_some() || *has_envelope)
    }
}

impl SubscriptionRecord {
    fn version_needed(&self) -> u32 {
        let Self {
            id: _,
            queue: _,
            subscriber: _,
            options: _,
            trust_id: _,
            ttl_s: _,
            created_ms: _,
            ends_ms: _,
            confirmed: _,
            needs_confirmation: _,
            backlog_max: _,
            backlog_bytes_max: _,
        } = self;
        1
    }
}

impl TokenRecord {
    fn version_needed(&self) -> u32 {
        let Self {
            id: _,
            hash: _,
            project: _,
            role,
            description: _,
            created_ms: _,
            expires_ms: _,
            access_key_check,
            made_by,
        } = self;
        // An earlier release would store a monitor's token, and then answer it with 401.
        let is_monitor = role == "monitor";
        two_if(is_monitor || !access_key_check.is_empty() || made_by.is_some())
    }
}
