//! Tokens and the key of pre-signed URLs.

use bytes::Bytes;

use crate::context::ApplyContext;
use crate::outcome::{Outcome, Refusal};
use crate::proto::{CreateToken, TokenRecord};
use crate::store::{Fault, TOKENS_MAX};

impl ApplyContext<'_> {
    pub fn create_token(&mut self, create: CreateToken) -> Outcome {
        if self.must_not_grow {
            return Refusal::DiskLow.into();
        }

        if self.tokens.is_full() {
            self.add_cost(TOKENS_MAX);
            for id in self.tokens.expired_ids(self.now_ms) {
                self.revoke_token(id);
            }
        }
        if self.tokens.is_full() {
            return Refusal::TooManyTokens.into();
        }
        if !self.make_room_for_lineage() {
            return Refusal::TooManyLineages.into();
        }

        let has_maker = self.has_version_2() && self.token_id != 0;
        let token = TokenRecord {
            created_ms: self.now_ms,
            expires_ms: create.ttl_s.map(|ttl_s| self.ms_after(ttl_s)),
            made_by: has_maker.then_some(self.token_id),
            ..create.token.unwrap_or_default()
        };
        self.start_lineage(&token);
        self.effects.token_changed(token.id);
        self.tokens.insert(token.id, token.expires_ms);
        self.tables.tokens.put([token.id], token.clone());
        Outcome::Token(token.into())
    }

    pub fn revoke_token(&mut self, id: u64) -> Outcome {
        if !self.tokens.remove(id) {
            return Refusal::NoSuchToken.into();
        }

        self.note_token_removed(id);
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
