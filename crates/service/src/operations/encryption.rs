//! Encrypts bodies on their way into the log, and decrypts them on their way out.
//!
//! Both happen on the node that the client talks to, so that the log, the state and the calls
//! between nodes only ever hold ciphertext.

use quorate_cluster::{Reservation, Weigh};
use quorate_state_machine::Message;
use quorate_state_machine::proto::{Envelope, NewMessage, Post};

use crate::admission::UNCOUNTED_BYTES;
use crate::caller::Caller;
use crate::error::{Error, Result};

/// Encrypting or decrypting a message, however short, is as much work as parsing this many bytes.
const CIPHER_WORK_BYTES: usize = 128;
/// An encrypted body's nonce and tag, and the allocation that holds them.
const CIPHER_OVERHEAD_BYTES: usize = 64;

/// Messages in plain text, with any envelope moved from the body to the details. Keep this until
/// they are rendered.
pub struct Messages {
    pub list: Vec<Message>,
    /// Their part of the reply budget. `None` if they are too small to count.
    pub reservation: Option<Reservation>,
}

impl Messages {
    fn from_plain(mut list: Vec<Message>, reservation: Option<Reservation>) -> Self {
        for message in &mut list {
            if let Some(envelope) = Envelope::take_from(&mut message.body) {
                message.details.get_or_insert_default().envelope = envelope;
            }
        }
        Self { list, reservation }
    }
}

/// The memory that an encrypted copy of the messages takes.
pub(super) fn encrypted_copy_bytes(messages: &[NewMessage]) -> usize {
    let body_bytes: usize = messages.iter().map(|message| message.body.len()).sum();
    size_of_val(messages) + body_bytes + CIPHER_OVERHEAD_BYTES * messages.len()
}

impl Caller<'_> {
    pub(super) async fn encrypt(&self, mut post: Post) -> Result<Post> {
        let keyring = self.service.keys.keyring.clone();
        let project = self.project.clone();
        let work_bytes = post.request_bytes as usize + CIPHER_WORK_BYTES * post.messages.len();

        let encrypt = move || {
            let mut messages = post.messages.iter_mut();
            let is_done = messages.all(|message| keyring.encrypt(&project, message));
            is_done.then_some(post)
        };
        self.compute(work_bytes, encrypt)
            .await
            .ok_or(Error::MissingKey)
    }

    /// For the messages that a command has taken, which the reply budget does not count yet.
    pub(super) async fn decrypt_taken(&self, list: Vec<Message>) -> Result<Messages> {
        let bytes = list.iter().map(Weigh::weight).sum();
        let reserve = || self.node.reply_budget().reserve(self.account(), bytes);
        let reservation = (bytes > UNCOUNTED_BYTES).then(reserve);
        self.decrypt(list, reservation).await
    }

    pub(super) async fn decrypt(
        &self,
        mut list: Vec<Message>,
        reservation: Option<Reservation>,
    ) -> Result<Messages> {
        if list.iter().all(|message| message.key_id == 0) {
            return Ok(Messages::from_plain(list, reservation));
        }

        let keyring = self.service.keys.keyring.clone();
        let project = self.project.clone();
        let work_bytes = list
            .iter()
            .map(|message| message.body.len() + CIPHER_WORK_BYTES)
            .sum();
        let decrypt = move || {
            let is_done = list
                .iter_mut()
                .all(|message| keyring.decrypt(&project, message));
            is_done.then_some(list)
        };
        let list = self
            .compute(work_bytes, decrypt)
            .await
            .ok_or(Error::MissingKey)?;
        Ok(Messages::from_plain(list, reservation))
    }
}
