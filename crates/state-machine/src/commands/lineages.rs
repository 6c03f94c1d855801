//! Keeps track of what each token has made, so that a cascade can end it all.
//!
//! A token's lineage stays when the token goes. So a cascade can start from a token that has been
//! revoked or has expired, and passes through such tokens to those below. It is one step, and a
//! token is made only if its maker is live at that place in the log, so nothing slips past it.

use std::collections::{BTreeMap, BTreeSet};

use crate::context::ApplyContext;
use crate::outcome::{Cascade, Outcome, Refusal};
use crate::proto::{NoteSignedUrl, TokenLineage, TokenRecord};
use crate::store::LINEAGES_MAX;

/// How long a removed token is remembered for its descendants' sake, even when room is short. It
/// cannot be for ever: admin tokens that each make their successor would use up the room.
const ANCESTOR_KEPT_MS: u64 = 90 * 86_400_000;

impl ApplyContext<'_> {
    pub(super) fn start_lineage(&mut self, token: &TokenRecord) {
        if !self.has_version_2() {
            return;
        }

        if let Some(maker) = token.made_by {
            self.change_lineage(maker, |_| {});
        }
        // An id that came twice keeps its place, or it could become its own ancestor.
        if self.tokens.lineages.get(token.id).is_none() {
            let lineage = TokenLineage {
                parent: token.made_by,
                ..TokenLineage::default()
            };
            self.save_lineage(token.id, lineage);
        }
    }

    pub(super) fn note_token_removed(&mut self, id: u64) {
        if self.has_version_2() {
            let now_ms = self.now_ms;
            self.change_lineage(id, |lineage| lineage.removed_ms = Some(now_ms));
        }
    }

    pub fn note_signed_url(&mut self, url: NoteSignedUrl) -> Outcome {
        if !self.tokens.contains(url.token_id) {
            return Refusal::TokenRevoked.into();
        }

        self.change_lineage(url.token_id, |lineage| {
            let until = lineage.urls_until_unix_ms.max(Some(url.expires_unix_ms));
            lineage.urls_until_unix_ms = until;
        });
        Outcome::Done
    }

    /// Revokes a token and its descendants, and ends their URLs.
    pub fn cascade(&mut self, root: u64) -> Outcome {
        if self.tokens.contains(root) {
            self.change_lineage(root, |_| {});
        }
        let tree = self.tokens.lineages.tree(root);
        let Some(&(_, TokenLineage { is_partial, .. })) = tree.first() else {
            return Refusal::NoSuchToken.into();
        };
        self.add_cost(2 * tree.len());

        let mut revoked = Vec::new();
        for (id, _) in tree {
            if self.tokens.contains(id) {
                self.revoke_token(id);
                revoked.push(id);
            }
            // With the tree taken apart, a repeat costs nothing.
            self.change_lineage(id, |lineage| {
                lineage.parent = None;
                lineage.urls_until_unix_ms = None;
            });
        }
        Outcome::Cascade(Cascade {
            revoked,
            is_partial,
        })
    }

    /// Says whether there is room.
    pub(super) fn make_room_for_lineage(&mut self) -> bool {
        if self.tokens.lineages.count() >= LINEAGES_MAX {
            self.add_cost(LINEAGES_MAX);
            self.forget_lineages();
        }
        self.tokens.lineages.count() < LINEAGES_MAX
    }

    /// Forgets the removed tokens from which a cascade would end nothing, and ancestors that were
    /// removed long ago.
    fn forget_lineages(&mut self) {
        let forest = self.tokens.lineages.forest();
        let now_unix_ms = self.unix_ms_of(self.now_ms);

        let mut kept = BTreeSet::new();
        let mut ancestors = BTreeSet::new();
        for &(id, lineage) in forest.iter().rev() {
            let has_urls = lineage.urls_until_unix_ms > Some(now_unix_ms);
            let gives_access = has_urls || self.tokens.contains(id);
            let is_ancestor = ancestors.contains(&id);
            let is_recent = self.now_ms < lineage.removed_ms.unwrap_or(0) + ANCESTOR_KEPT_MS;
            if gives_access || is_ancestor {
                ancestors.extend(lineage.parent);
            }
            if gives_access || (is_ancestor && is_recent) {
                kept.insert(id);
            }
        }

        // For each forgotten token, the ancestor that takes over its children.
        let mut heirs = BTreeMap::new();
        for (id, lineage) in forest {
            let heir = lineage.parent.and_then(|parent| heirs.get(&parent));
            let parent = heir.copied().unwrap_or(lineage.parent);
            if !kept.contains(&id) {
                heirs.insert(id, parent);
                self.tokens.lineages.remove(id);
                self.tables.lineages.remove([id]);
            } else if parent != lineage.parent {
                self.save_lineage(id, TokenLineage { parent, ..lineage });
            }
        }
    }

    /// A token from before version 2 gets its lineage here, when it first needs one.
    fn change_lineage(&mut self, id: u64, change: impl FnOnce(&mut TokenLineage)) {
        let mut lineage = self.tokens.lineages.get(id).unwrap_or(TokenLineage {
            is_partial: true,
            ..TokenLineage::default()
        });
        change(&mut lineage);
        self.save_lineage(id, lineage);
    }

    fn save_lineage(&mut self, id: u64, lineage: TokenLineage) {
        self.tokens.lineages.set(id, lineage);
        self.tables.lineages.put([id], lineage);
    }
}
