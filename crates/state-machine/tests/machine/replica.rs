//! A machine with a disk of its own.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use quorate_state_machine::proto::{Command, Proposal, Stamp};
use quorate_state_machine::{BODY_TAG, Machine, MemoryDisk};

/// Every key and value of a disk.
pub type Snapshot = BTreeMap<Vec<u8>, Bytes>;

pub struct Replica {
    pub machine: Machine,
    disk: Arc<MemoryDisk>,
}

impl Default for Replica {
    fn default() -> Self {
        Self::open(Snapshot::new())
    }
}

impl Replica {
    pub fn open(snapshot: Snapshot) -> Self {
        let disk = Arc::new(MemoryDisk::from_contents(snapshot));
        Self {
            machine: Machine::open(disk.clone()).unwrap(),
            disk,
        }
    }

    pub fn write_back(&mut self) {
        self.machine
            .write_back(|key, value| self.disk.write(key, value));
    }

    pub fn snapshot(&mut self) -> Snapshot {
        self.write_back();
        self.disk.contents().clone()
    }

    pub fn restart(&mut self) {
        self.write_back();
        self.machine = Machine::open(self.disk.clone()).unwrap();
    }

    /// The keys and values of one table.
    pub fn records(&mut self, table: &str) -> Vec<(Vec<u8>, Bytes)> {
        self.write_back();
        let tag = (0..u8::MAX).find(|tag| table_name(*tag) == table).unwrap();
        let contents = self.disk.contents();
        let records = contents.range(vec![tag]..vec![tag + 1]);
        records
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect()
    }

    /// How many records each table holds, if any.
    pub fn record_counts(&mut self) -> BTreeMap<String, usize> {
        self.write_back();
        let mut counts = BTreeMap::new();
        for key in self.disk.contents().keys() {
            *counts.entry(table_name(key[0])).or_default() += 1;
        }
        counts
    }
}

/// Spelled out here, so that a changed tag fails a test: tags are part of the data format.
fn table_name(tag: u8) -> String {
    let name = match tag {
        1 => "globals",
        2 => "sessions",
        3 => "projects",
        4 => "queues",
        5 => "metadata",
        6 => "messages",
        BODY_TAG => "bodies",
        8 => "moved",
        9 => "returned",
        10 => "claims",
        11 => "timers",
        12 => "wakeups",
        // Deleted queues, under the name of their counters in `proto/records.proto`.
        13 => "graves",
        14 => "tokens",
        15 => "signing key",
        16 => "groups",
        17 => "answers",
        18 => "answer ends",
        19 => "subscriptions",
        20 => "shared bodies",
        21 => "recount",
        22 => "errors",
        23 => "tenants",
        24 => "documents",
        25 => "move tasks",
        30 => "lineages",
        31 => "ended trusts",
        _ => return format!("table-{tag}"),
    };
    name.into()
}

/// A node that has the answer to each proposal before it sends the next.
#[derive(Default)]
pub struct Origin {
    sequence: u64,
}

impl Origin {
    pub fn propose(&mut self, commands: Vec<Command>) -> Proposal {
        self.sequence += 1;
        Proposal {
            boot: 1,
            sequence: self.sequence,
            finished_below: self.sequence,
            commands,
            ..Default::default()
        }
    }
}

pub fn stamp(now_ms: u64) -> Stamp {
    Stamp {
        now_ms,
        ..Default::default()
    }
}
