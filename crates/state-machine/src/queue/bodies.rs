//! Bodies, each stored once.
//!
//! Most belong to their message alone, and go with it. From version 2 on, notifications and kept
//! answers refer to a message's body instead of copying it. Such a body gets a [`SharedBody`]
//! record, which counts its holders.

use super::quota::RECORD_BYTES;
use crate::context::ApplyContext;
use crate::proto::{MessageRecord, QueueRecord, SharedBody};
use crate::store::Fault;

impl SharedBody {
    fn stored_bytes(&self) -> u64 {
        RECORD_BYTES + self.project.len() as u64 + u64::from(self.body_bytes)
    }
}

impl ApplyContext<'_> {
    /// Lets others hold the body of the message `id`. The message is its first holder.
    pub fn share_body(&mut self, id: u64, mut shared: SharedBody) -> Result<(), Fault> {
        self.add_stored_bytes(&shared.project, shared.stored_bytes() as i64)?;
        shared.holders = 1;
        self.tables.shared_bodies.insert([id], shared);
        Ok(())
    }

    /// Adds a holder to the body of a message that is in `queue`. The caller saves the message.
    pub fn hold_body_of(
        &mut self,
        message: &mut MessageRecord,
        queue: &mut QueueRecord,
        project: &str,
    ) -> Result<(), Fault> {
        if message.shared_body == 0 {
            let shared = SharedBody {
                project: project.into(),
                body_bytes: message.body_bytes,
                ..SharedBody::default()
            };
            self.share_body(message.id, shared)?;
            message.shared_body = message.id;
            queue.shared_body_bytes += message.shared_bytes();
        }

        self.hold_shared_body(message.shared_body)
    }

    /// Adds a holder to a body that is shared already.
    pub fn hold_shared_body(&mut self, id: u64) -> Result<(), Fault> {
        self.tables
            .shared_bodies
            .edit([id], |shared| shared.holders += 1)
    }

    /// The body goes with its last holder.
    pub fn release_shared_body(&mut self, id: u64) -> Result<(), Fault> {
        let mut shared = self.tables.shared_bodies.require(&[id])?;
        shared.holders -= 1;
        if shared.holders > 0 {
            self.tables.shared_bodies.put([id], shared);
            return Ok(());
        }

        self.tables.shared_bodies.remove([id]);
        self.tables.bodies.remove([id]);
        self.add_stored_bytes(&shared.project, -(shared.stored_bytes() as i64))
    }

    /// For a message that leaves for good.
    pub fn release_body_of(&mut self, message: &MessageRecord) -> Result<(), Fault> {
        match message.shared_body {
            0 => self.tables.bodies.remove([message.id]),
            id => self.release_shared_body(id)?,
        }
        Ok(())
    }
}
