//! Other names for what the crate exports, so that the code that uses them still compiles.

use crate::read::QueueView;
#[doc(hidden)]
pub use crate::read::TimersDue as Unsettled;

impl QueueView<'_> {
    #[doc(hidden)]
    pub fn has_free_messages(&self) -> bool {
        self.has_ready_messages()
    }
}
