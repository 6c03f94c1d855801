//! Keeps neighbouring small records under one RocksDB key.
//!
//! RocksDB's work goes by keys, and a message of a long backlog has several records that are each
//! written, read and deleted beside those of its neighbours. So up to 64 share a page. A page's key
//! is that of its records, with the top bit of the tag set and the last six bits cleared. Its value
//! depends only on the records, so replicas stay equal.

use std::num::NonZeroUsize;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use prost::Message;
use quorate_state_machine::{Fault, NEIGHBOURS, SERIAL_TAGS, Visitor};
use rocksdb::{DB, ReadOptions, WriteBatch};

use crate::error::fault;
use crate::proto::RecordPage;

const PAGE_TAG_BIT: u8 = 0x80;
/// The bits of a key's last byte that give its record's place in the page.
const SLOT_BITS: u8 = NEIGHBOURS as u8 - 1;
const CACHED_PAGES: NonZeroUsize = NonZeroUsize::new(128).unwrap();

/// Whether the record with this key is stored in a page.
pub(super) fn is_paged(key: &[u8]) -> bool {
    key.len() > 1 && SERIAL_TAGS.contains(&key[0])
}

/// Whether any record that belongs in a page is stored by itself, as format 1 had them.
pub(super) fn has_unpaged_records(db: &DB) -> Result<bool, Fault> {
    for tag in SERIAL_TAGS {
        let mut options = ReadOptions::default();
        options.set_iterate_range([tag]..[tag + 1]);
        let mut records = db.raw_iterator_opt(options);

        records.seek_to_first();
        records.status().map_err(fault)?;
        if records.valid() {
            return Ok(true);
        }
    }
    Ok(false)
}

fn page_key(key: &[u8]) -> Vec<u8> {
    let mut page_key = key.to_vec();
    page_key[0] |= PAGE_TAG_BIT;
    page_key[key.len() - 1] &= !SLOT_BITS;
    page_key
}

fn decode(bytes: &[u8]) -> Result<RecordPage, Fault> {
    let page = RecordPage::decode(Bytes::copy_from_slice(bytes)).ok();
    page.filter(|page| page.endings.len() == page.values.len())
        .ok_or_else(|| Fault::Damaged("a page of records is unreadable".into()))
}

/// A page that is not stored is an empty one.
fn load(db: &DB, page_key: &[u8]) -> Result<RecordPage, Fault> {
    match db.get_pinned(page_key).map_err(fault)? {
        Some(bytes) => decode(&bytes),
        None => Ok(RecordPage::default()),
    }
}

/// The pages read lately, empty ones too.
pub(super) struct PageCache(Mutex<LruCache<Vec<u8>, RecordPage>>);

impl PageCache {
    pub fn new() -> Self {
        Self(Mutex::new(LruCache::new(CACHED_PAGES)))
    }

    pub fn get(&self, db: &DB, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        let page_key = page_key(key);
        let mut pages = self.0.lock();
        let page = pages.try_get_or_insert_ref(&page_key[..], || load(db, &page_key))?;

        let slot = page.endings.binary_search(&key[key.len() - 1]).ok();
        Ok(slot.map(|slot| page.values[slot].clone()))
    }

    /// Call it after each write.
    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

/// Visits the records of `from..to` in order.
pub(super) fn scan(db: &DB, from: &[u8], to: &[u8], visit: &mut Visitor<'_>) -> Result<(), Fault> {
    let mut options = ReadOptions::default();
    options.set_iterate_upper_bound([&[to[0] | PAGE_TAG_BIT], &to[1..]].concat());
    let mut pages = db.raw_iterator_opt(options);

    pages.seek(page_key(from));
    while let Some((page_key, bytes)) = pages.item() {
        let page = decode(bytes)?;
        let mut key = [&from[..1], &page_key[1..]].concat();
        for (&ending, value) in page.endings.iter().zip(&page.values) {
            key[page_key.len() - 1] = ending;
            if key[..] >= *to || (key[..] >= *from && !visit(&key, value)?) {
                return Ok(());
            }
        }
        pages.next();
    }
    pages.status().map_err(fault)
}

/// Turns changes to records into changes to pages. Those of one page must come together.
pub(super) struct PageEditor<'a> {
    db: &'a DB,
    /// Empty while no page is open.
    page_key: Vec<u8>,
    was_stored: bool,
    slots: [Option<Bytes>; NEIGHBOURS],
}

impl<'a> PageEditor<'a> {
    pub fn new(db: &'a DB) -> Self {
        Self {
            db,
            page_key: Vec::new(),
            was_stored: false,
            slots: std::array::from_fn(|_| None),
        }
    }

    pub fn change(
        &mut self,
        key: &[u8],
        value: Option<&[u8]>,
        batch: &mut WriteBatch,
    ) -> Result<(), Fault> {
        let page_key = page_key(key);
        if page_key != self.page_key {
            self.close_page(batch);
            let page = load(self.db, &page_key)?;
            self.page_key = page_key;
            self.was_stored = !page.values.is_empty();
            for (ending, value) in page.endings.iter().zip(page.values) {
                self.slots[usize::from(ending & SLOT_BITS)] = Some(value);
            }
        }

        self.slots[usize::from(key[key.len() - 1] & SLOT_BITS)] = value.map(Bytes::copy_from_slice);
        Ok(())
    }

    /// Call it after the last change.
    pub fn close_page(&mut self, batch: &mut WriteBatch) {
        let page_key = std::mem::take(&mut self.page_key);
        let Some(&first_ending) = page_key.last() else {
            return;
        };

        let records = (first_ending..=first_ending | SLOT_BITS).zip(&mut self.slots);
        let (endings, values): (Vec<_>, Vec<_>) = records
            .filter_map(|(ending, slot)| Some((ending, slot.take()?)))
            .unzip();

        if !values.is_empty() {
            let page = RecordPage {
                endings: endings.into(),
                values,
            };
            batch.put(page_key, page.encode_to_vec());
        } else if self.was_stored {
            batch.delete(page_key);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    type Records = Vec<(Vec<u8>, Vec<u8>)>;

    fn key(number: u16) -> Vec<u8> {
        [&SERIAL_TAGS[..1], &number.to_be_bytes()].concat()
    }

    fn scanned(db: &DB, from: &[u8], to: &[u8], limit: usize) -> Records {
        let mut found = Vec::new();
        let mut visit = |key: &[u8], value: &[u8]| {
            found.push((key.to_vec(), value.to_vec()));
            Ok(found.len() < limit)
        };
        scan(db, from, to, &mut visit).unwrap();
        found
    }

    fn stored(db: &DB) -> Records {
        let items = db
            .iterator(rocksdb::IteratorMode::Start)
            .map(Result::unwrap);
        items
            .map(|(key, value)| (key.into(), value.into()))
            .collect()
    }

    #[test]
    fn pages_act_as_a_map_and_depend_only_on_what_they_hold() {
        let folder = tempfile::tempdir().unwrap();
        let db = DB::open_default(folder.path().join("paged")).unwrap();
        let cache = PageCache::new();
        let mut rng = StdRng::seed_from_u64(1);
        let mut model = BTreeMap::new();

        for round in 0..200 {
            let mut editor = PageEditor::new(&db);
            let mut batch = WriteBatch::default();
            let first = rng.random_range(0..600);
            let is_removal = rng.random_bool(0.5);
            let numbers = first..first + rng.random_range(0..200);
            for key in numbers.step_by(rng.random_range(1..4)).map(key) {
                let value = (!is_removal).then(|| vec![round; rng.random_range(0..3)]);
                editor.change(&key, value.as_deref(), &mut batch).unwrap();
                model.remove(&key);
                model.extend(value.map(|value| (key, value)));
            }
            editor.close_page(&mut batch);
            db.write(batch).unwrap();
            cache.clear();

            for key in (0..800).map(key) {
                assert_eq!(
                    cache.get(&db, &key).unwrap().as_deref(),
                    model.get(&key).map(Vec::as_slice)
                );
            }

            let start = rng.random_range(0..800);
            let limit = rng.random_range(1..150);
            let from = key(start);
            let to = key(start + rng.random_range(0..200));
            let expected = model
                .clone()
                .into_iter()
                .filter(|(key, _)| (&from..&to).contains(&key))
                .take(limit);
            assert_eq!(
                scanned(&db, &from, &to, limit),
                expected.collect::<Records>(),
                "round {round}"
            );
        }

        // The same records, by another history.
        let rebuilt = DB::open_default(folder.path().join("rebuilt")).unwrap();
        for half in 0..2 {
            let mut editor = PageEditor::new(&rebuilt);
            let mut batch = WriteBatch::default();
            for (key, value) in model.iter().skip(half).step_by(2) {
                editor.change(key, Some(value), &mut batch).unwrap();
            }
            editor.close_page(&mut batch);
            rebuilt.write(batch).unwrap();
        }
        assert_eq!(stored(&rebuilt), stored(&db));
    }
}
