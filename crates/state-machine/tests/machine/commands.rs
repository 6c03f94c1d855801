//! Commands with ordinary values, for tests to vary.

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{
    Claim, ClaimId, Command, Delete, Guard, Metadata, MetadataEntry, NewMessage, Post, QueueName,
    RaiseVersion, Release,
};
use quorate_state_machine::{Listing, Marker};

pub const MESSAGE_TTL_MAX_S: u32 = 14 * 24 * 3600;
pub const EVERYTHING: Listing = Listing {
    after: Marker::Position(0),
    limit: 100,
    hidden_client: None,
    include_claimed: true,
    include_delayed: true,
};

/// Reads `project/name`, or a bare name in the project `default`.
pub fn queue(path: &str) -> QueueName {
    let (project, name) = path.split_once('/').unwrap_or(("default", path));
    QueueName {
        project: project.into(),
        name: name.into(),
        ..Default::default()
    }
}

pub fn on(path: &str, action: Action) -> Command {
    Command {
        queue: Some(queue(path)),
        action: Some(action),
        ..Default::default()
    }
}

pub fn global(action: Action) -> Command {
    Command {
        action: Some(action),
        ..Default::default()
    }
}

pub fn run_due_timers(path: &str) -> Command {
    on(path, Action::Settle(Default::default()))
}

pub fn sweep() -> Command {
    global(Action::Sweep(Default::default()))
}

pub fn raise_version(version: u32) -> Command {
    global(Action::RaiseVersion(RaiseVersion {
        version,
        ..Default::default()
    }))
}

pub fn message(body: &str) -> NewMessage {
    NewMessage {
        body: body.to_owned().into(),
        ..Default::default()
    }
}

/// As a v2 request makes it.
pub fn post(messages: Vec<NewMessage>) -> Post {
    Post {
        messages,
        create_queue: true,
        use_policy: true,
        default_ttl_s: 3600,
        ..Default::default()
    }
}

pub fn claim(limit: u32) -> Claim {
    Claim {
        limit,
        ttl_s: 60,
        message_ttl_max_s: MESSAGE_TTL_MAX_S,
        secret: 0x5ec2e7,
        ..Default::default()
    }
}

pub fn release(claim: ClaimId) -> Release {
    Release {
        claim: Some(claim),
        ..Default::default()
    }
}

pub fn delete(ids: Vec<u64>, claims: Vec<ClaimId>) -> Delete {
    let guard = if claims.is_empty() {
        Guard::Unclaimed
    } else {
        Guard::HeldByClaims
    };
    Delete {
        ids,
        claims,
        guard: guard.into(),
        ..Default::default()
    }
}

/// The values are JSON text.
pub fn metadata<'a>(entries: impl IntoIterator<Item = (&'a str, String)>) -> Metadata {
    let entries = entries.into_iter().map(|(key, value)| MetadataEntry {
        key: key.into(),
        value,
        ..Default::default()
    });
    Metadata {
        entries: entries.collect(),
        ..Default::default()
    }
}
