//! Tokens and the key of pre-signed URLs.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::machine::Step;
use crate::proto::{CreateToken, TokenRecord};
use crate::tables::Tables;
use crate::{Fault, Outcome, Refusal, View};

pub const TOKENS_MAX: usize = 10_000;

/// When each token expires. Every command may ask, so this is kept in memory.
pub(crate) struct TokenExpiries(BTreeMap<u64, Option<u64>>);

impl TokenExpiries {
    pub fn load(tables: &Tables) -> Result<Self, Fault> {
        Ok(Self(
            tables
                .all_tokens()?
                .into_iter()
                .map(|token| (token.id, token.expires_ms))
                .collect(),
        ))
    }

    pub fn is_live(&self, id: u64, now_ms: u64) -> bool {
        self.0
            .get(&id)
            .is_some_and(|expires_ms| expires_ms.is_none_or(|expires_ms| now_ms < expires_ms))
    }
}

impl Tables {
    fn all_tokens(&self) -> Result<Vec<TokenRecord>, Fault> {
        Ok(self
            .tokens
            .scan([0], [u64::MAX], TOKENS_MAX)?
            .into_iter()
            .map(|(_, token)| token)
            .collect())
    }
}

impl Step<'_> {
    pub fn create_token(&mut self, create: CreateToken) -> Outcome {
        let expires_ms = create
            .ttl_s
            .map(|ttl_s| self.now_ms + u64::from(ttl_s) * 1000);
        let token = TokenRecord {
            created_ms: self.now_ms,
            expires_ms,
            ..create.token.unwrap_or_default()
        };
        if self.must_not_grow {
            return Refusal::DiskLow.into();
        }
        if self.tokens.0.len() >= TOKENS_MAX {
            self.touch(TOKENS_MAX);
            let expired: Vec<_> = self
                .tokens
                .0
                .keys()
                .copied()
                .filter(|&id| !self.tokens.is_live(id, self.now_ms))
                .collect();
            expired
                .into_iter()
                .for_each(|id| drop(self.revoke_token(id)));
        }
        if self.tokens.0.len() >= TOKENS_MAX {
            return Refusal::TooManyTokens.into();
        }
        self.effects.token_changed(token.id);
        self.tokens.0.insert(token.id, expires_ms);
        self.tables.tokens.put([token.id], token.clone());
        Outcome::Token(token.into())
    }

    pub fn revoke_token(&mut self, id: u64) -> Outcome {
        if self.tokens.0.remove(&id).is_none() {
            return Refusal::NoSuchToken.into();
        }
        self.effects.token_changed(id);
        self.tables.tokens.remove([id]);
        Outcome::Done
    }

    /// The first key stays, since signatures made with it are out there.
    pub fn set_signing_key(&mut self, key: &[u8]) -> Result<Outcome, Fault> {
        if self.tables.signing_key.get(&[])?.is_none() {
            self.tables
                .signing_key
                .insert([], Bytes::copy_from_slice(key));
        }
        Ok(Outcome::Done)
    }
}

impl View<'_> {
    pub fn token(&self, id: u64) -> Result<Option<TokenRecord>, Fault> {
        self.tables.tokens.get(&[id])
    }

    /// Expired ones too.
    pub fn tokens(&self) -> Result<Vec<TokenRecord>, Fault> {
        self.tables.all_tokens()
    }

    pub fn signing_key(&self) -> Result<Option<Bytes>, Fault> {
        self.tables.signing_key.get(&[])
    }
}
