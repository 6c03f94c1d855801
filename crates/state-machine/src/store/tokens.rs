//! When each token expires. Every command may ask, so this is kept in memory as well as in the
//! table of tokens.

use std::collections::BTreeMap;

use super::disk::Fault;
use super::lineages::Lineages;
use super::tables::Tables;
use crate::proto::TokenRecord;

/// How many tokens a cluster may have. Expired ones are removed when the number is reached.
pub const TOKENS_MAX: usize = 10_000;

pub(crate) struct TokenExpiries {
    /// By the token's id. `None` for a token that never expires.
    expiries: BTreeMap<u64, Option<u64>>,
    pub lineages: Lineages,
}

impl TokenExpiries {
    pub fn load(tables: &Tables) -> Result<Self, Fault> {
        let tokens = tables.all_tokens()?.into_iter();
        let expiries = tokens.map(|token| (token.id, token.expires_ms));
        Ok(Self {
            expiries: expiries.collect(),
            lineages: Lineages::load(tables)?,
        })
    }

    /// `id` is a token's, or the [`urls_id`](super::urls_id) of one.
    pub fn is_live(&self, id: u64, now_ms: u64) -> bool {
        match self.expiries.get(&id) {
            Some(expires_ms) => expires_ms.is_none_or(|expires_ms| now_ms < expires_ms),
            None => self.lineages.has_urls(id),
        }
    }

    /// An expired one too.
    pub fn contains(&self, id: u64) -> bool {
        self.expiries.contains_key(&id)
    }

    pub fn is_full(&self) -> bool {
        self.expiries.len() >= TOKENS_MAX
    }

    pub fn expired_ids(&self, now_ms: u64) -> Vec<u64> {
        let ids = self.expiries.keys().copied();
        ids.filter(|&id| !self.is_live(id, now_ms)).collect()
    }

    pub fn insert(&mut self, id: u64, expires_ms: Option<u64>) {
        self.expiries.insert(id, expires_ms);
    }

    /// Says whether there was such a token.
    pub fn remove(&mut self, id: u64) -> bool {
        self.expiries.remove(&id).is_some()
    }
}

impl Tables {
    pub fn all_tokens(&self) -> Result<Vec<TokenRecord>, Fault> {
        let found = self.tokens.scan([0], [u64::MAX], TOKENS_MAX)?;
        Ok(found.into_iter().map(|(_, token)| token).collect())
    }
}
