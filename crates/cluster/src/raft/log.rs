//! openraft's view of the log: the store, with its newest entries in memory.
//!
//! The tail makes an entry readable before it is written, and serves replication and apply without
//! the disk.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogIdOptionExt, LogState, RaftLogReader};
use parking_lot::Mutex;
use prost::Message;
use quorate_storage::{LogKey, LogStore, StorageError};

use super::log_writer::{Changes, LogWriter};
use super::types::{BATCH_BYTES, Entry, LogId, Types, Vote, entry_bytes, stopped};
use super::wire;
use crate::proto::{self, decode_record};
use crate::tasks::{Halt, blocking};

const TAIL_BYTES: usize = 8 << 20;

#[derive(Default)]
struct Memory {
    /// The last entries of the log, including all that are not yet in the store.
    tail: BTreeMap<u64, Entry>,
    tail_bytes: usize,
    last: Option<LogId>,
    purged: Option<LogId>,
    vote: Option<Vote>,
    committed: Option<LogId>,
}

#[derive(Clone)]
pub(super) struct Log {
    store: Arc<LogStore>,
    memory: Arc<Mutex<Memory>>,
    writer: LogWriter,
    halt: Halt,
}

impl Log {
    /// Reads where the log stands, and starts its writer thread. Blocks.
    pub fn open(store: Arc<LogStore>, halt: Halt) -> Result<Self, StorageError> {
        let log_id = |key| {
            let record = decode_record::<proto::LogId>(store.record(key)?)?;
            Ok::<_, StorageError>(record.map(LogId::from))
        };
        let purged = log_id(LogKey::Purged)?;
        let last = decode_record::<proto::Entry>(store.last_entry(purged.next_index())?)?;
        let memory = Memory {
            last: last
                .and_then(|entry| entry.log_id)
                .map(LogId::from)
                .or(purged),
            purged,
            vote: decode_record::<proto::Vote>(store.record(LogKey::Vote)?)?.map(Vote::from),
            committed: log_id(LogKey::Committed)?,
            ..Memory::default()
        };

        Ok(Self {
            writer: LogWriter::start(store.clone(), &halt),
            store,
            memory: Arc::new(Mutex::new(memory)),
            halt,
        })
    }

    pub fn appended_bytes(&self) -> u64 {
        self.writer.appended_bytes()
    }

    /// The last vote that is on disk.
    pub fn vote(&self) -> Option<Vote> {
        self.memory.lock().vote
    }

    pub fn is_writing(&self) -> bool {
        self.store.commit_times().running_for().is_some()
    }

    /// The index of the first entry that has not been purged.
    pub fn first_index(&self) -> u64 {
        self.memory.lock().purged.next_index()
    }

    /// The first entries that the log has in `range`: at least one if there are any, and about
    /// [`BATCH_BYTES`].
    async fn read_batch(&self, range: Range<u64>) -> io::Result<Vec<Entry>> {
        let mut start = range.start;
        loop {
            let stored = {
                let memory = self.memory.lock();
                start = start.max(memory.purged.next_index());
                let tail_start = memory.tail_start();
                if start >= range.end.min(tail_start) {
                    return Ok(memory.batch_from_tail(start..range.end.max(start)));
                }
                start..range.end.min(tail_start)
            };

            start = stored.end;
            let store = self.store.clone();
            let read = blocking(move || {
                let entries = store.entries(stored, BATCH_BYTES)?.into_iter();
                entries
                    .map(|(_, bytes)| decode_entry(bytes))
                    .collect::<Result<_, _>>()
            });
            let entries: Vec<Entry> = read.await.map_err(|error: StorageError| self.fail(error))?;
            if !entries.is_empty() {
                return Ok(entries);
            }
        }
    }

    fn batches(
        &self,
        range: Range<u64>,
    ) -> impl Stream<Item = io::Result<Vec<Entry>>> + Send + use<> {
        stream::try_unfold((self.clone(), range), async |(log, range)| {
            let batch = if range.is_empty() {
                Vec::new()
            } else {
                log.read_batch(range.clone()).await?
            };
            let next = batch.last().map(|last| last.log_id.index + 1);
            Ok(next.map(|next| (batch, (log, next..range.end))))
        })
    }

    fn fail(&self, error: StorageError) -> io::Error {
        self.halt.fail(error);
        stopped(())
    }

    async fn write_record(&self, key: LogKey, record: impl Message) -> io::Result<()> {
        let changes = Changes {
            record: Some((key, record.encode_to_vec())),
            ..Changes::default()
        };
        self.writer.write(changes).await
    }
}

fn decode_entry(bytes: Bytes) -> Result<Entry, StorageError> {
    let entry = decode_record(Some(bytes))?.unwrap_or_default();
    Ok(wire::entry(entry)?)
}

fn half_open(range: impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&start) => start.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&end) => end.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}

impl Memory {
    /// The entries below this index are only in the store.
    fn tail_start(&self) -> u64 {
        let first = self.tail.keys().next().copied();
        first.unwrap_or(self.last.next_index())
    }

    fn batch_from_tail(&self, range: Range<u64>) -> Vec<Entry> {
        let mut bytes = 0;
        let within_batch = |entry: &&Entry| {
            let fits = bytes < BATCH_BYTES;
            bytes += entry_bytes(entry);
            fits
        };
        self.tail
            .range(range)
            .map(|(_, entry)| entry)
            .take_while(within_batch)
            .cloned()
            .collect()
    }

    /// `condition` gets the index of the tail's first entry, and the size of the tail.
    fn drop_first_while(&mut self, condition: impl Fn(u64, usize) -> bool) {
        while let Some(first) = self.tail.first_entry()
            && condition(*first.key(), self.tail_bytes)
        {
            self.tail_bytes -= entry_bytes(&first.remove());
        }
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<Entry>> {
        self.batches(half_open(range)).try_concat().await
    }

    /// Feeds apply, which must never skip an entry.
    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let range = half_open(range);
        let log = self.clone();
        let mut expected = None;
        let entries = self
            .batches(range)
            .map_ok(|batch| stream::iter(batch.into_iter().map(Ok)))
            .try_flatten();

        entries.and_then(move |entry: Entry| {
            let index = entry.log_id.index;
            let checked = match expected.replace(index + 1) {
                Some(expected) if expected != index => {
                    let damage = format!("the log lacks entry {expected}");
                    Err(log.fail(StorageError::Damaged(damage)))
                }
                _ => Ok(entry),
            };
            std::future::ready(checked)
        })
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let mut entries = self.read_batch(start..end).await?;
        // A replication task that is about to end may still ask for entries that have been purged.
        let in_sequence = entries
            .iter()
            .zip(start..)
            .take_while(|(entry, index)| entry.log_id.index == *index)
            .count();
        entries.truncate(in_sequence);
        Ok(entries)
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.memory.lock().vote)
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let memory = self.memory.lock();
        Ok(LogState {
            last_purged_log_id: memory.purged,
            last_log_id: memory.last,
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.write_record(LogKey::Vote, proto::Vote::from(*vote))
            .await?;
        self.memory.lock().vote = Some(*vote);
        Ok(())
    }

    /// Goes to disk with the next append. It only gives replay a head start, since every read asks
    /// the leader.
    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        self.memory.lock().committed = committed;
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        Ok(self.memory.lock().committed)
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry, IntoIter: Send> + Send,
    {
        let mut changes = Changes::default();
        let mut bytes = 0;
        {
            let mut memory = self.memory.lock();
            // Replay must find every entry up to it, so it may not run ahead of the log.
            let committed = memory
                .committed
                .filter(|&committed| Some(committed) <= memory.last);
            changes.record =
                committed.map(|id| (LogKey::Committed, proto::LogId::from(id).encode_to_vec()));

            for entry in entries {
                bytes += entry_bytes(&entry);
                memory.last = Some(entry.log_id);
                changes.entries.push(entry.clone().into());
                memory.tail.insert(entry.log_id.index, entry);
            }
            memory.tail_bytes += bytes;

            let stored_below = self.writer.stored_below();
            memory.drop_first_while(|index, tail_bytes| {
                tail_bytes > TAIL_BYTES && index < stored_below
            });
        }

        self.writer.append(changes, bytes, callback).await
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let removed = {
            let mut memory = self.memory.lock();
            let removed = last.next_index()..memory.last.next_index();
            if removed.is_empty() {
                return Ok(());
            }
            let removed_tail = memory.tail.split_off(&removed.start);
            memory.tail_bytes -= removed_tail.values().map(entry_bytes).sum::<usize>();
            memory.last = last.max(memory.purged);
            removed
        };

        let changes = Changes {
            removed: Some(removed),
            ..Changes::default()
        };
        self.writer.write(changes).await
    }

    /// Only records the new start of the log. Compaction frees the files, away from Raft's core.
    async fn purge(&mut self, purged: LogId) -> io::Result<()> {
        self.write_record(LogKey::Purged, proto::LogId::from(purged))
            .await?;

        let mut memory = self.memory.lock();
        memory.drop_first_while(|index, _| index <= purged.index);
        memory.purged = Some(purged);
        if memory.last.next_index() <= purged.index + 1 {
            memory.last = Some(purged);
        }
        Ok(())
    }
}
