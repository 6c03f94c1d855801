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

use crate::proto::RecordPage;
use crate::state::{fault, unlogged};

const PAGE_TAG_BIT: u8 = 0x80;
const SLOT_BITS: u8 = NEIGHBOURS as u8 - 1;
const CACHED_PAGES: NonZeroUsize = NonZeroUsize::new(128).unwrap();
const MIGRATION_BATCH_RECORDS: usize = 100_000;

pub(crate) fn is_paged(key: &[u8]) -> bool {
    key.len() > 1 && SERIAL_TAGS.contains(&key[0])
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

fn load(db: &DB, page_key: &[u8]) -> Result<RecordPage, Fault> {
    db.get_pinned(page_key)
        .map_err(fault)?
        .map_or_else(|| Ok(RecordPage::default()), |bytes| decode(&bytes))
}

/// The pages read lately, empty ones too.
pub(crate) struct PageCache(Mutex<LruCache<Vec<u8>, RecordPage>>);

impl PageCache {
    pub fn new() -> Self {
        Self(Mutex::new(LruCache::new(CACHED_PAGES)))
    }

    pub fn get(&self, db: &DB, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        let (page_key, mut pages) = (page_key(key), self.0.lock());
        let page = pages.try_get_or_insert_ref(&page_key[..], || load(db, &page_key))?;
        Ok(page
            .endings
            .binary_search(&key[key.len() - 1])
            .ok()
            .map(|slot| page.values[slot].clone()))
    }

    /// Call it after each write.
    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

/// Visits the records of `from..to` in order.
pub(crate) fn scan(db: &DB, from: &[u8], to: &[u8], visit: &mut Visitor<'_>) -> Result<(), Fault> {
    let mut options = ReadOptions::default();
    options.set_iterate_upper_bound([&[to[0] | PAGE_TAG_BIT], &to[1..]].concat());
    let mut pages = db.raw_iterator_opt(options);
    pages.seek(page_key(from));
    while let Some((page_key, bytes)) = pages.item() {
        let (page, mut key) = (decode(bytes)?, [&from[..1], &page_key[1..]].concat());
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

/// FairSemaphore changes to records into changes to pages. Those of one page must come together.
pub(crate) struct PageEditor<'a> {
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
            (self.page_key, self.was_stored) = (page_key, !page.values.is_empty());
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
            batch.put(
                page_key,
                RecordPage {
                    endings: endings.into(),
                    values,
                }
                .encode_to_vec(),
            );
        } else if self.was_stored {
            batch.delete(page_key);
        }
    }
}

/// Moves the records of data format 1, which each had a key, into pages. It goes on from wherever a
/// crash left it, and says whether there were any.
pub(crate) fn migrate(db: &DB) -> Result<bool, Fault> {
    let mut found_any = false;
    for tag in SERIAL_TAGS {
        let mut options = ReadOptions::default();
        options.set_iterate_range([tag]..[tag + 1]);
        options.fill_cache(false);
        let mut records = db.raw_iterator_opt(options);
        records.seek_to_first();
        while records.valid() {
            let (mut editor, mut batch) = (PageEditor::new(db), WriteBatch::default());
            for _ in 0..MIGRATION_BATCH_RECORDS {
                let Some((key, value)) = records.item() else {
                    break;
                };
                editor.change(key, Some(value), &mut batch)?;
                batch.delete(key);
                records.next();
            }
            editor.close_page(&mut batch);
            db.write_opt(batch, &unlogged()).map_err(fault)?;
            found_any = true;
        }
        records.status().map_err(fault)?;
    }
    Ok(found_any)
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
        let (db, cache) = (
            DB::open_default(folder.path().join("paged")).unwrap(),
            PageCache::new(),
        );
        let (mut dice, mut model) = (StdRng::seed_from_u64(1), BTreeMap::new());
        for round in 0..200 {
            let (mut editor, mut batch) = (PageEditor::new(&db), WriteBatch::default());
            let (first, is_removal) = (dice.random_range(0..600), dice.random_bool(0.5));
            for key in (first..first + dice.random_range(0..200))
                .step_by(dice.random_range(1..4))
                .map(key)
            {
                let value = (!is_removal).then(|| vec![round; dice.random_range(0..3)]);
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
            let (from, limit) = (dice.random_range(0..800), dice.random_range(1..150));
            let (from, to) = (key(from), key(from + dice.random_range(0..200)));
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

        // In two goes, as if a crash had come in between.
        let migrated = DB::open_default(folder.path().join("migrated")).unwrap();
        for half in 0..2 {
            model
                .iter()
                .skip(half)
                .step_by(2)
                .for_each(|(key, value)| migrated.put(key, value).unwrap());
            assert!(migrate(&migrated).unwrap());
        }
        assert!(!migrate(&migrated).unwrap());
        assert_eq!(stored(&migrated), stored(&db));
    }
}
