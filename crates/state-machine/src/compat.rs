//! Names that a release exported, kept for its callers.

use crate::read::QueueView;
#[doc(hidden)]
pub use crate::read::TimersDue as Unsettled;

impl QueueView<'_> {
    #[doc(hidden)]
    pub fn has_free_messages(&self) -> bool {
        self.has_ready_messages()
    }
}
