//! What the clients asked and what they were told. `sqs.rs` has the part that is in SQS's terms.

pub mod sqs;

use std::fmt;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Instant;

use parking_lot::Mutex;
use serde::Serialize;

pub type NodeId = u8;
/// Names a message in its body, so that it is known even if its post got no answer.
pub type Token = u64;
/// Microseconds on the suite's monotonic clock.
pub type Time = u64;

pub const SECOND: Time = 1_000_000;
/// Of a message whose post names none.
pub const DEFAULT_PRIORITY: u8 = 4;

/// One request, and what came of it.
#[derive(Debug, Clone, Serialize)]
pub struct Event {
    pub start: Time,
    pub end: Time,
    pub node: NodeId,
    pub queue: String,
    /// The idempotency key, which the tries of one request share.
    pub key: Option<u64>,
    /// Whether version 2 of the commands was surely on at the start.
    pub has_version_2: bool,
    pub op: Op,
    pub outcome: Outcome,
}

#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Op {
    Post {
        tokens: Vec<Token>,
        body_bytes: usize,
        group: Option<u64>,
        priority: Option<u8>,
        due: Option<Due>,
    },
    Claim {
        limit: usize,
        ttl_s: u64,
        wait_s: u64,
    },
    Delete {
        message: Message,
        claim: String,
    },
    Release {
        claim: String,
        delay_s: u64,
    },
    /// A release that makes the claim's messages dead letters.
    Reject {
        claim: String,
    },
    Read {
        message: Message,
    },
    /// The whole queue, claimed and delayed messages included.
    List,
    Redrive,
    /// A request that the subscriber got. It does not know the sender, so the node is 0.
    Notify {
        token: Option<Token>,
    },
    Sqs(sqs::Action),
}

/// The schedule of a post's messages.
#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Due {
    In {
        seconds: u64,
    },
    /// One moment, on the suite's clock and on the wall clock.
    At {
        time: Time,
        unix_ms: i64,
    },
}

#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Done,
    /// What a post stored, a claim took or a read found.
    Messages(Vec<Message>),
    /// How many messages a redrive moved.
    Moved(u64),
    Sqs(sqs::Answer),
    /// A delete whose claim does not hold the message, or a rejection whose claim has ended.
    Denied,
    /// A 503 that says that nothing happened.
    Unavailable(String),
    NotSent,
    /// A 503 that does not rule out that the request has had its effect.
    Unknown(String),
    NoReply(String),
    /// A reply that no fault excuses.
    Invalid(String),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Message {
    pub id: String,
    /// `None` if the body is not one that the suite writes.
    pub token: Option<Token>,
    pub claim: Option<String>,
}

/// Enough to find the event in the saved history.
impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let op = match &self.op {
            Op::Sqs(action) => format!("{action:?}"),
            op => format!("{op:?}"),
        };
        let op = op.to_lowercase();
        let name = op.split(' ').next().unwrap_or_default();
        write!(
            f,
            "the {name} at {} on node {} in {}",
            self.start, self.node, self.queue
        )
    }
}

impl Op {
    /// Whether it asks the node to wait for a message.
    pub fn waits(&self) -> bool {
        matches!(
            self,
            Self::Claim { wait_s: 1.., .. } | Self::Sqs(sqs::Action::Receive { wait_s: 1.., .. })
        )
    }
}

impl Outcome {
    pub fn succeeded(&self) -> bool {
        matches!(
            self,
            Self::Done | Self::Messages(_) | Self::Moved(_) | Self::Sqs(_)
        )
    }

    /// Whether the request may have had its effect, or may yet have it, or neither.
    pub fn is_uncertain(&self) -> bool {
        matches!(self, Self::Unknown(_) | Self::NoReply(_) | Self::Invalid(_))
    }

    pub fn may_have_happened(&self) -> bool {
        self.succeeded() || self.is_uncertain()
    }

    pub fn is_error(&self) -> bool {
        !self.succeeded() && !matches!(self, Self::Denied)
    }

    /// The tokens of those messages whose bodies are intact.
    pub fn tokens(&self) -> impl Iterator<Item = Token> {
        self.messages().iter().filter_map(|message| message.token)
    }

    pub fn messages(&self) -> &[Message] {
        if let Self::Messages(messages) = self {
            messages
        } else {
            &[]
        }
    }

    pub fn sqs_messages(&self) -> &[sqs::Message] {
        if let Self::Sqs(sqs::Answer::Messages(messages)) = self {
            messages
        } else {
            &[]
        }
    }

    /// Those of the messages that a receive took, and whose bodies are intact.
    pub fn receipts(&self) -> Vec<sqs::Receipt> {
        let messages = self.sqs_messages().iter();
        messages.filter_map(sqs::Message::receipt).collect()
    }
}

pub struct History {
    began: Instant,
    events: Mutex<Vec<Event>>,
    notes: Mutex<Vec<(Time, String)>>,
}

impl History {
    pub fn new() -> Self {
        Self {
            began: Instant::now(),
            events: Mutex::default(),
            notes: Mutex::default(),
        }
    }

    pub fn now(&self) -> Time {
        self.began.elapsed().as_micros() as Time
    }

    pub fn record(&self, event: Event) {
        self.events.lock().push(event);
    }

    /// Records what the suite does to the cluster. The time of day is that of the nodes' logs.
    pub fn note(&self, text: impl AsRef<str>) {
        let since_epoch = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        let hour = since_epoch.as_secs() / 3600 % 24;
        let minute = since_epoch.as_secs() / 60 % 60;
        let second = since_epoch.as_secs() % 60;
        let ms = since_epoch.subsec_millis();

        let text = format!(
            "{hour:02}:{minute:02}:{second:02}.{ms:03}Z {}",
            text.as_ref()
        );
        self.notes.lock().push((self.now(), text));
    }

    /// In order of their start.
    pub fn events(&self) -> Vec<Event> {
        let mut events = self.events.lock().clone();
        events.sort_by_key(|event| event.start);
        events
    }

    pub fn save(&self, folder: &Path) -> anyhow::Result<()> {
        let mut file = BufWriter::new(std::fs::File::create(folder.join("history.jsonl"))?);
        for event in self.events() {
            writeln!(file, "{}", serde_json::to_string(&event)?)?;
        }
        file.flush()?;

        let notes: String = self
            .notes
            .lock()
            .iter()
            .map(|(time, text)| format!("{time:>10} {text}\n"))
            .collect();
        Ok(std::fs::write(folder.join("faults.log"), notes)?)
    }
}
