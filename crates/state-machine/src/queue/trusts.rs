//! Lists the Keystone trust of a subscription that ends, for the leader to delete.

use prost::Message as _;

use crate::context::ApplyContext;
use crate::cost::records_in;
use crate::proto::EndedTrust;
use crate::store::Fault;

impl ApplyContext<'_> {
    /// For a subscription that is about to be removed.
    pub fn end_trust_of(&mut self, subscription_id: u64) -> Result<(), Fault> {
        if self.has_version_2() {
            let record = self.tables.subscriptions.require(&[subscription_id])?;
            // The first record's worth is counted with the removal.
            self.spend_work(records_in(record.encoded_len()) - 1);
            self.end_trust(record.trust_id);
        }
        Ok(())
    }

    pub fn end_trust(&mut self, trust_id: Option<String>) {
        if let Some(trust_id) = trust_id
            && self.has_version_2()
        {
            let serial = self.next_serial();
            let ended = EndedTrust {
                trust_id,
                ended_unix_ms: self.unix_ms_of(self.now_ms),
            };
            self.add_cost(1);
            self.tables.ended_trusts.insert([serial], ended);
        }
    }
}
