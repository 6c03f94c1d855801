//! Which token made which, and which have pre-signed URLs. This is a copy of the table of lineages,
//! so that neither a cascade nor the check of a URL reads the disk.
//!
//! The lineages form a forest: a token gets its parent as it is made, when it has no children yet.

use std::collections::{BTreeMap, BTreeSet};

use super::disk::Fault;
use super::tables::Tables;
use super::tokens::TOKENS_MAX;
use crate::proto::TokenLineage;

/// No token is made while so many are remembered, whether they are live or not. This is what bounds
/// a cascade, which is applied in one step.
pub const LINEAGES_MAX: usize = 40_000;

/// What the holders of a token's pre-signed URLs give in place of a token's id. It is live apart
/// from the token, until a cascade ends it. Ids are random, so no token has this one.
pub fn urls_id(token_id: u64) -> u64 {
    !token_id
}

#[derive(Default)]
pub(crate) struct Lineages {
    by_token: BTreeMap<u64, TokenLineage>,
    /// Parent and child.
    links: BTreeSet<(u64, u64)>,
}

impl Lineages {
    pub fn load(tables: &Tables) -> Result<Self, Fault> {
        // Each token from before version 2 may get a lineage, however many there are.
        let count_max = LINEAGES_MAX + TOKENS_MAX;

        let mut lineages = Self::default();
        for ([id], lineage) in tables.lineages.scan([0], [u64::MAX], count_max)? {
            lineages.set(id, lineage);
        }
        Ok(lineages)
    }

    pub fn count(&self) -> usize {
        self.by_token.len()
    }

    pub fn get(&self, id: u64) -> Option<TokenLineage> {
        self.by_token.get(&id).copied()
    }

    /// Whether `id` is the [`urls_id`] of a token whose URLs have not been ended. When each expires
    /// is in the URL itself.
    pub fn has_urls(&self, id: u64) -> bool {
        // `urls_id` is its own inverse.
        let lineage = self.get(urls_id(id));
        lineage.is_some_and(|lineage| lineage.urls_until_unix_ms.is_some())
    }

    pub fn set(&mut self, id: u64, lineage: TokenLineage) {
        self.remove(id);
        self.links.extend(lineage.parent.map(|parent| (parent, id)));
        self.by_token.insert(id, lineage);
    }

    pub fn remove(&mut self, id: u64) {
        if let Some(parent) = self.by_token.remove(&id).and_then(|old| old.parent) {
            self.links.remove(&(parent, id));
        }
    }

    /// A token and its descendants, each after its parent. Empty if it has no lineage.
    pub fn tree(&self, root: u64) -> Vec<(u64, TokenLineage)> {
        let mut tree = Vec::from_iter(self.get(root).map(|lineage| (root, lineage)));
        let mut next = 0;
        while let Some(&(parent, _)) = tree.get(next) {
            let links = self.links.range((parent, 0)..=(parent, u64::MAX));
            tree.extend(links.map(|&(_, child)| (child, self.by_token[&child])));
            next += 1;
        }
        tree
    }

    /// All of them, each after its parent.
    pub fn forest(&self) -> Vec<(u64, TokenLineage)> {
        let all = self.by_token.iter();
        let roots = all.filter(|(_, lineage)| lineage.parent.is_none());
        roots.flat_map(|(&root, _)| self.tree(root)).collect()
    }
}
