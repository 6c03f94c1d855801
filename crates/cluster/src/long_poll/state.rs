//! Both sides of long polling, as the state thread sees them.

use quorate_state_machine::proto::QueueName;

use super::wait_lists::WaitLists;
use super::waiters::Waiters;
use crate::apply::WaitingClaims;

#[derive(Default)]
pub(crate) struct LongPolls {
    pub waiters: Waiters,
    /// In use while this node leads.
    pub wait_lists: WaitLists,
}

impl WaitingClaims for LongPolls {
    fn queue_changed(&self, queue: &QueueName, ready_count: u64) {
        self.wait_lists.queue_changed(queue, ready_count);
    }

    fn answer_kept(&self, key: [u64; 2]) {
        self.waiters.wake_repeats(key);
    }
}
