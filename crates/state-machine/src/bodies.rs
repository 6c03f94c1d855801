//! Bodies, each stored once.
//!
//! Most belong to their message alone, and go with it. From version 2 on, notifications and kept
//! answers refer to a message's body instead of copying it. Such a body gets a [`SharedBody`]
//! record, which counts its holders.

use bytes::Bytes;
use prost::Message as _;

use crate::Fault;
use crate::machine::Step;
use crate::proto::{MessageRecord, Notification, QueueRecord, SharedBody};
use crate::quota::RECORD_BYTES;
use crate::tables::Tables;

impl MessageRecord {
    /// The part of its size that its queue leaves to a shared body's record to count.
    pub(crate) fn shared_bytes(&self) -> u64 {
        if self.shared_body == 0 {
            0
        } else {
            self.body_bytes.into()
        }
    }
}

impl SharedBody {
    fn stored_bytes(&self) -> u64 {
        RECORD_BYTES + self.project.len() as u64 + u64::from(self.body_bytes)
    }
}

impl Tables {
    /// For a message in a subscription's queue, that is an encoded [`Notification`].
    pub fn body_of(&self, message: &MessageRecord) -> Result<Bytes, Fault> {
        if message.shared_body == 0 || message.shared_body == message.id {
            return self.bodies.require(&[message.id]);
        }
        let SharedBody { ttl_s, delay_s, .. } =
            self.shared_bodies.require(&[message.shared_body])?;
        let body = self.bodies.require(&[message.shared_body])?;
        Ok(Notification {
            body,
            ttl_s,
            delay_s,
            is_verbatim: false,
        }
        .encode_to_vec()
        .into())
    }
}

impl Step<'_> {
    /// Lets others hold the body of the message `id`. The message is its first holder.
    pub fn share_body(&mut self, id: u64, shared: SharedBody) -> Result<(), Fault> {
        self.add_stored_bytes(&shared.project, shared.stored_bytes() as i64)?;
        self.tables.shared_bodies.insert(
            [id],
            SharedBody {
                holders: 1,
                ..shared
            },
        );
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
