//! When each token expires. Every command may ask, so this is kept in memory as well as in the
//! table of tokens.

use std::collections::BTreeMap;

use super::disk::Fault;
use super::tables::Tables;
use crate::proto::TokenRecord;

/// How many tokens a cluster may have. Expired ones are removed when the number is reached.
pub const TOKENS_MAX: usize = 10_000;

/// By the token's id. `None` for a token that never expires.
pub(crate) struct TokenExpiries(BTreeMap<u64, Option<u64>>);

impl TokenExpiries {
    pub fn load(tables: &Tables) -> Result<Self, Fault> {
        let tokens = tables.all_tokens()?.into_iter();
        let expiries = tokens.map(|token| (token.id, token.expires_ms));
        Ok(Self(expiries.collect()))
    }

    pub fn is_live(&self, id: u64, now_ms: u64) -> bool {
        self.0
            .get(&id)
            .is_some_and(|expires_ms| expires_ms.is_none_or(|expires_ms| now_ms < expires_ms))
    }

    pub fn is_full(&self) -> bool {
        self.0.len() >= TOKENS_MAX
    }

    pub fn expired_ids(&self, now_ms: u64) -> Vec<u64> {
        let ids = self.0.keys().copied();
        ids.filter(|&id| !self.is_live(id, now_ms)).collect()
    }

    pub fn insert(&mut self, id: u64, expires_ms: Option<u64>) {
        self.0.insert(id, expires_ms);
    }

    /// Says whether there was such a token.
    pub fn remove(&mut self, id: u64) -> bool {
        self.0.remove(&id).is_some()
    }
}

impl Tables {
    pub fn all_tokens(&self) -> Result<Vec<TokenRecord>, Fault> {
        let found = self.tokens.scan([0], [u64::MAX], TOKENS_MAX)?;
        Ok(found.into_iter().map(|(_, token)| token).collect())
    }
}
