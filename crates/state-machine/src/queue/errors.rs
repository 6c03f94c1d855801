//! A message's last error: what the worker that released it said had gone wrong.
//!
//! The text is stored by the message's id, as its body is, so it stays put when the message moves.

use crate::context::ApplyContext;
use crate::cost::records_in;
use crate::proto::{MessageRecord, QueueRecord};

impl ApplyContext<'_> {
    /// An empty text removes the error. The caller saves the message.
    pub fn set_error(&mut self, queue: &mut QueueRecord, message: &mut MessageRecord, text: &str) {
        if !text.is_empty() {
            self.add_cost(records_in(text.len()));
            self.tables.errors.put([message.id], text.to_owned().into());
        } else if message.error_bytes > 0 {
            self.tables.errors.remove([message.id]);
        }

        queue.error_bytes -= u64::from(message.error_bytes);
        message.error_bytes = text.len() as u32;
        queue.error_bytes += u64::from(message.error_bytes);
    }
}
