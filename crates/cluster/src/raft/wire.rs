//! Between openraft's types and ours, which are the ones with a stable format.

use openraft::EntryPayload;
use openraft::impls::leader_id_adv::LeaderId;
use openraft::raft::{AppendEntriesRequest, StreamAppendError, StreamAppendResult};
use openraft::type_config::alias::{SnapshotMetaOf, StoredMembershipOf};

use super::types::{Entry, LogId, Types, Vote};
use crate::proto::{self, Member, NodeId, append_reply, entry::Payload};

type Membership = openraft::Membership<NodeId, Member>;

/// A record that lacks a part, or has one from a later release.
#[derive(Debug, thiserror::Error)]
#[error("a Raft record is malformed")]
pub(super) struct Malformed;

impl From<Malformed> for tonic::Status {
    fn from(error: Malformed) -> Self {
        Self::invalid_argument(error.to_string())
    }
}

impl From<Malformed> for quorate_storage::StorageError {
    fn from(error: Malformed) -> Self {
        Self::Damaged(error.to_string())
    }
}

impl From<LogId> for proto::LogId {
    fn from(id: LogId) -> Self {
        Self {
            term: id.leader_id.term,
            leader: id.leader_id.node_id,
            index: id.index,
        }
    }
}

impl From<proto::LogId> for LogId {
    fn from(id: proto::LogId) -> Self {
        let leader_id = LeaderId {
            term: id.term,
            node_id: id.leader,
        };
        Self::new(leader_id, id.index)
    }
}

impl From<Vote> for proto::Vote {
    fn from(vote: Vote) -> Self {
        Self {
            term: vote.leader_id.term,
            leader: vote.leader_id.node_id,
            committed: vote.committed,
        }
    }
}

impl From<proto::Vote> for Vote {
    fn from(vote: proto::Vote) -> Self {
        Self {
            leader_id: LeaderId {
                term: vote.term,
                node_id: vote.leader,
            },
            committed: vote.committed,
        }
    }
}

/// Converts a field that protobuf lets a sender leave out, but Raft cannot do without.
pub(super) fn required<T, U: From<T>>(field: Option<T>) -> Result<U, Malformed> {
    field.map(U::from).ok_or(Malformed)
}

impl From<&Membership> for proto::Membership {
    fn from(membership: &Membership) -> Self {
        let sets = membership.get_joint_config().iter();
        Self {
            voter_sets: sets
                .map(|set| proto::VoterSet {
                    node_ids: set.iter().copied().collect(),
                })
                .collect(),
            members: membership
                .nodes()
                .map(|(&id, member)| (id, member.clone()))
                .collect(),
        }
    }
}

fn membership(membership: proto::Membership) -> Result<Membership, Malformed> {
    if membership == proto::Membership::default() {
        return Ok(Membership::default());
    }
    let sets = membership
        .voter_sets
        .into_iter()
        .map(|set| set.node_ids.into_iter().collect())
        .collect();
    Membership::new(sets, membership.members).map_err(|_| Malformed)
}

impl From<Entry> for proto::Entry {
    fn from(entry: Entry) -> Self {
        let payload = match entry.payload {
            EntryPayload::Blank => Payload::Blank(proto::Blank {}),
            EntryPayload::Normal(stamped) => Payload::Proposal(stamped),
            EntryPayload::Membership(membership) => Payload::Membership((&membership).into()),
        };
        Self {
            log_id: Some(entry.log_id.into()),
            payload: Some(payload),
        }
    }
}

pub(super) fn entry(entry: proto::Entry) -> Result<Entry, Malformed> {
    let payload = match entry.payload.ok_or(Malformed)? {
        Payload::Blank(_) => EntryPayload::Blank,
        Payload::Proposal(stamped) => EntryPayload::Normal(stamped),
        Payload::Membership(members) => EntryPayload::Membership(membership(members)?),
    };
    Ok(Entry {
        log_id: required(entry.log_id)?,
        payload,
    })
}

pub(super) fn snapshot_meta(applied: proto::Applied) -> Result<SnapshotMetaOf<Types>, Malformed> {
    let members = membership(applied.membership.unwrap_or_default())?;
    Ok(SnapshotMetaOf::<Types> {
        last_log_id: applied.log_id.map(Into::into),
        last_membership: StoredMembershipOf::<Types>::new(
            applied.membership_log_id.map(Into::into),
            members,
        ),
    })
}

impl From<AppendEntriesRequest<Types>> for proto::AppendRequest {
    fn from(request: AppendEntriesRequest<Types>) -> Self {
        Self {
            vote: Some(request.vote.into()),
            previous: request.prev_log_id.map(Into::into),
            entries: request.entries.into_iter().map(Into::into).collect(),
            committed: request.leader_commit.map(Into::into),
        }
    }
}

pub(super) fn append_request(
    request: proto::AppendRequest,
) -> Result<AppendEntriesRequest<Types>, Malformed> {
    Ok(AppendEntriesRequest {
        vote: required(request.vote)?,
        prev_log_id: request.previous.map(Into::into),
        entries: request
            .entries
            .into_iter()
            .map(entry)
            .collect::<Result<_, _>>()?,
        leader_commit: request.committed.map(Into::into),
    })
}

pub(super) fn append_reply(result: StreamAppendResult<Types>) -> proto::AppendReply {
    let result = match result {
        Ok(log_id) => append_reply::Result::Matched(proto::Matched {
            log_id: log_id.map(Into::into),
        }),
        Err(StreamAppendError::Conflict(log_id)) => append_reply::Result::Conflict(log_id.into()),
        Err(StreamAppendError::HigherVote(vote)) => append_reply::Result::HigherVote(vote.into()),
    };
    proto::AppendReply {
        result: Some(result),
    }
}

pub(super) fn append_result(
    reply: proto::AppendReply,
) -> Result<StreamAppendResult<Types>, Malformed> {
    Ok(match reply.result.ok_or(Malformed)? {
        append_reply::Result::Matched(matched) => Ok(matched.log_id.map(Into::into)),
        append_reply::Result::Conflict(log_id) => Err(StreamAppendError::Conflict(log_id.into())),
        append_reply::Result::HigherVote(vote) => Err(StreamAppendError::HigherVote(vote.into())),
    })
}
