//! The keys of tables: a few numbers, or a project and a name.

use std::fmt::Debug;
use std::ops::RangeInclusive;

use smallvec::SmallVec;

use super::layout::NEIGHBOURS;
use crate::proto::QueueName;

/// A key without its table's tag. The encoding must sort as the keys do.
pub(crate) trait Key: Ord + Clone + Debug {
    fn encode(&self, out: &mut Vec<u8>);
    fn decode(bytes: &[u8]) -> Option<Self>;

    /// The keys that a store may keep together with this one, if its table is one of
    /// [`SERIAL_TAGS`](super::SERIAL_TAGS).
    fn neighbours(&self) -> RangeInclusive<Self> {
        self.clone()..=self.clone()
    }
}

impl<const N: usize> Key for [u64; N] {
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.iter().flat_map(|part| part.to_be_bytes()));
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (parts, []) = bytes.as_chunks::<8>() else {
            return None;
        };
        let parts = <[[u8; 8]; N]>::try_from(parts).ok()?;
        Some(parts.map(u64::from_be_bytes))
    }

    fn neighbours(&self) -> RangeInclusive<Self> {
        let mut first = *self;
        let mut last = *self;
        if let (Some(first), Some(last)) = (first.last_mut(), last.last_mut()) {
            *first -= *first % NEIGHBOURS as u64;
            *last = *first + (NEIGHBOURS as u64 - 1);
        }
        first..=last
    }
}

/// A project and a queue's name. The project's length comes first, so no two pairs share a key.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NameKey(SmallVec<[u8; 64]>);

impl NameKey {
    pub fn new(project: &str, name: &[u8]) -> Self {
        let mut key = SmallVec::from_slice(&(project.len() as u32).to_be_bytes());
        key.extend_from_slice(project.as_bytes());
        key.extend_from_slice(name);
        Self(key)
    }

    pub fn of(queue: &QueueName) -> Self {
        Self::new(&queue.project, queue.name.as_bytes())
    }

    /// The key of a project's own record, which is lower than those of its queues.
    pub fn of_project(project: &str) -> Self {
        Self::new(project, b"")
    }

    /// The lowest key that is higher than this queue's.
    pub fn after(project: &str, name: &str) -> Self {
        Self::new(project, &[name.as_bytes(), &[0]].concat())
    }

    /// Below the keys of the projects whose ids have `id_bytes` bytes and come after `after`, and
    /// above those of the others of that length.
    pub fn after_project(id_bytes: usize, after: &str) -> Self {
        let mut key = SmallVec::from_slice(&(id_bytes as u32).to_be_bytes());
        key.extend_from_slice(after.as_bytes());
        key.push(0);
        Self(key)
    }

    /// Higher than any queue's.
    pub fn end() -> Self {
        Self(SmallVec::from_slice(&[0xff]))
    }

    pub fn queue_name(&self) -> QueueName {
        let (length, rest) = self.0.split_first_chunk().unwrap_or((&[0; 4], &[]));
        let (project, name) = rest
            .split_at_checked(u32::from_be_bytes(*length) as usize)
            .unwrap_or_default();
        QueueName {
            project: String::from_utf8_lossy(project).into(),
            name: String::from_utf8_lossy(name).into(),
        }
    }
}

impl Key for NameKey {
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.0);
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        Some(Self(SmallVec::from_slice(bytes)))
    }
}
