//! A typed range of the disk's keys, with the changes not yet written to it.
//!
//! The log is what makes a change durable, so changes can wait here. A record that is made and
//! removed between two write-backs, as most messages of a healthy queue are, never reaches the
//! disk.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use bytes::Bytes;

use super::disk::{Disk, Fault};
use super::key::Key;
use super::layout::{NEIGHBOURS, SERIAL_TAGS};

/// A record that takes this much memory counts as large.
const LARGE_WEIGHT: usize = 32 << 10;

struct Change<V> {
    /// `None` hides the disk's value.
    value: Option<V>,
    /// If not, removing the record is only a matter of forgetting this change.
    maybe_on_disk: bool,
    /// About how much memory it takes, in bytes.
    weight: usize,
}

pub(crate) struct Table<K, V> {
    tag: u8,
    disk: Arc<dyn Disk>,
    changes: BTreeMap<K, Change<V>>,
    weight: usize,
    /// The part of the weight that is in large records.
    large_weight: usize,
    /// The memory that a value holds outside its entry.
    weigh: fn(&V) -> usize,
}

impl<K: Key, V: prost::Message + Default + Clone> Table<K, V> {
    /// B-tree nodes are about half full.
    const ENTRY_WEIGHT: usize = 2 * size_of::<(K, Change<V>)>();
    /// Encoded, a record takes about a third of its size in memory.
    const NEIGHBOURS_WEIGHT: usize = NEIGHBOURS * size_of::<V>() / 3;

    pub fn new(tag: u8, disk: &Arc<dyn Disk>) -> Self {
        Self {
            tag,
            disk: disk.clone(),
            changes: BTreeMap::new(),
            weight: 0,
            large_weight: 0,
            weigh: V::encoded_len,
        }
    }

    /// For values that take much more memory than their encoding.
    pub fn weighed_by(self, weigh: fn(&V) -> usize) -> Self {
        Self { weigh, ..self }
    }

    pub fn get(&self, key: &K) -> Result<Option<V>, Fault> {
        if let Some(change) = self.changes.get(key) {
            return Ok(change.value.clone());
        }

        let stored = self.disk.get(&self.disk_key(key))?;
        stored.map(|bytes| self.decode(bytes)).transpose()
    }

    /// Reads a record that another record points to, so that its absence is damage.
    pub fn require(&self, key: &K) -> Result<V, Fault> {
        self.get(key)?
            .ok_or_else(|| Fault::Damaged(format!("table {} lacks the key {key:?}", self.tag)))
    }

    /// Adds a record under a key that holds none.
    pub fn insert(&mut self, key: K, value: V) {
        self.set(key, Some(value), false);
    }

    /// Sets a record, whether or not the key holds one.
    pub fn put(&mut self, key: K, value: V) {
        self.set(key, Some(value), true);
    }

    /// Changes a record that must exist, without making it much larger.
    pub fn edit(&mut self, key: K, change: impl FnOnce(&mut V)) -> Result<(), Fault> {
        if let Some(buffered) = self.changes.get_mut(&key)
            && let Some(value) = &mut buffered.value
        {
            change(value);
            return Ok(());
        }

        let mut value = self.require(&key)?;
        change(&mut value);
        self.put(key, value);
        Ok(())
    }

    pub fn remove(&mut self, key: K) {
        self.set(key, None, true);
    }

    fn set(&mut self, key: K, value: Option<V>, maybe_on_disk: bool) {
        // Only a value that needs dropping can hold memory outside its entry.
        let holding_memory = value.as_ref().filter(|_| std::mem::needs_drop::<V>());
        let weight = Self::ENTRY_WEIGHT + holding_memory.map_or(0, self.weigh);
        let if_large = |weight| if weight >= LARGE_WEIGHT { weight } else { 0 };
        self.large_weight += if_large(weight);

        match self.changes.entry(key) {
            Entry::Vacant(entry) => {
                let rewrites_neighbours = maybe_on_disk && SERIAL_TAGS.contains(&self.tag);
                let neighbours = rewrites_neighbours.then(|| entry.key().neighbours());
                entry.insert(Change {
                    value,
                    maybe_on_disk,
                    weight,
                });
                self.weight += weight;

                // The store will write the neighbours again, so scattered changes would make a
                // batch of many times their size. The first change among them bears that weight.
                if neighbours.is_some_and(|keys| self.changes.range(keys).nth(1).is_none()) {
                    self.weight += Self::NEIGHBOURS_WEIGHT;
                }
            }
            Entry::Occupied(entry) if value.is_none() && !entry.get().maybe_on_disk => {
                let removed = entry.remove();
                self.weight -= removed.weight;
                self.large_weight -= if_large(removed.weight);
            }
            Entry::Occupied(entry) => {
                let change = entry.into_mut();
                assert!(
                    maybe_on_disk || change.value.is_none(),
                    "table {} would lose a record to an insert",
                    self.tag
                );

                self.weight = self.weight - change.weight + weight;
                self.large_weight -= if_large(change.weight);
                change.value = value;
                change.weight = weight;
            }
        }
    }

    /// The first `limit` records of `from..to`, merged from the disk and the changes.
    pub fn scan(&self, from: K, to: K, limit: usize) -> Result<Vec<(K, V)>, Fault> {
        let mut found = Vec::new();
        if limit == 0 || from >= to {
            return Ok(found);
        }

        // If the changes alone fill the limit, the disk has nothing to add past the last of them.
        let last_needed = self
            .changes
            .range(&from..&to)
            .filter(|(_, change)| change.value.is_some())
            .nth(limit - 1);
        let disk_from = self.disk_key(&from);
        let disk_to = self.disk_key(last_needed.map_or(&to, |(key, _)| key));

        let mut changes = self.changes.range(from..to).peekable();
        let live = |(key, change): (&K, &Change<V>)| Some((key.clone(), change.value.clone()?));
        self.disk.scan(&disk_from, &disk_to, &mut |key, value| {
            let key = K::decode(&key[1..])
                .ok_or_else(|| Fault::Damaged(format!("bad key in table {}", self.tag)))?;

            let mut overridden = false;
            while found.len() < limit
                && let Some(change) = changes.next_if(|(changed, _)| **changed <= key)
            {
                overridden = *change.0 == key;
                found.extend(live(change));
            }

            if !overridden && found.len() < limit {
                found.push((key, self.decode(Bytes::copy_from_slice(value))?));
            }
            Ok(found.len() < limit)
        })?;

        let still_wanted = limit - found.len();
        found.extend(changes.filter_map(live).take(still_wanted));
        Ok(found)
    }

    fn disk_key(&self, key: &K) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(1 + size_of::<K>());
        bytes.push(self.tag);
        key.encode(&mut bytes);
        bytes
    }

    fn decode(&self, bytes: Bytes) -> Result<V, Fault> {
        V::decode(bytes)
            .map_err(|error| Fault::Damaged(format!("bad record in table {}: {error}", self.tag)))
    }
}

/// Takes a key and its new value, or `None` to delete it.
pub(crate) type Sink<'a> = dyn FnMut(&[u8], Option<&[u8]>) + 'a;

/// A table of any type.
pub(crate) trait Buffered {
    /// About how much memory the changes take.
    fn buffered_bytes(&self) -> usize;
    /// The part of that which is in large records.
    fn buffered_large_bytes(&self) -> usize;
    /// Hands over the changes in order of key, and forgets them.
    fn write_back(&mut self, sink: &mut Sink<'_>);
}

impl<K: Key, V: prost::Message + Default + Clone> Buffered for Table<K, V> {
    fn buffered_bytes(&self) -> usize {
        self.weight
    }

    fn buffered_large_bytes(&self) -> usize {
        self.large_weight
    }

    fn write_back(&mut self, sink: &mut Sink<'_>) {
        self.weight = 0;
        self.large_weight = 0;

        for (key, change) in std::mem::take(&mut self.changes) {
            let encoded = change.value.map(|value| value.encode_to_vec());
            sink(&self.disk_key(&key), encoded.as_deref());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MemoryDisk;
    use crate::proto::MessageRecord;

    #[test]
    fn large_records_are_counted_apart_while_they_are_buffered() {
        let disk: Arc<dyn Disk> = Arc::new(MemoryDisk::default());
        let mut table = Table::<[u64; 1], Bytes>::new(crate::BODY_TAG, &disk);
        let large = Bytes::from(vec![1; 100_000]);
        table.insert([1], Bytes::from(vec![1; 1000]));
        assert_eq!(table.buffered_large_bytes(), 0);

        (2..6).for_each(|id| table.insert([id], large.clone()));
        table.remove([2]);
        table.put([3], Bytes::new());
        assert_eq!(table.buffered_large_bytes() / large.len(), 2);

        table.write_back(&mut |_, _| {});
        assert_eq!(table.buffered_large_bytes(), 0);
    }

    #[test]
    fn scattered_changes_weigh_as_much_as_the_neighbours_that_they_rewrite() {
        let weight_of_removing = |step: u64| {
            let disk: Arc<dyn Disk> = Arc::new(MemoryDisk::default());
            let mut table = Table::<[u64; 2], MessageRecord>::new(SERIAL_TAGS[0], &disk);
            (0..64).for_each(|index| table.remove([1, index * step]));
            table.buffered_bytes()
        };
        let neighbours_weight = Table::<[u64; 2], MessageRecord>::NEIGHBOURS_WEIGHT;
        assert!(neighbours_weight > 2000);
        assert_eq!(
            weight_of_removing(64) - weight_of_removing(1),
            63 * neighbours_weight
        );
    }
}
