//! The list of Keystone trusts whose subscriptions have ended.
//!
//! Apply cannot call Keystone, and a subscription that expires has no request that could. So its
//! trust is listed here. The leader deletes it, and then takes it off the list.

use crate::context::ApplyContext;
use crate::outcome::Outcome;
use crate::proto::ForgetTrusts;

impl ApplyContext<'_> {
    pub fn forget_trusts(&mut self, forget: ForgetTrusts) -> Outcome {
        self.add_cost(forget.serials.len());
        for serial in forget.serials {
            self.tables.ended_trusts.remove([serial]);
        }
        Outcome::Done
    }
}
