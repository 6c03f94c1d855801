//! Receiving messages by the rules of SQS.

use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use quorate_cluster::{Node, Reservation};
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Envelope, Idempotency, Receive};
use quorate_state_machine::{Delivery, Message, Outcome};
use uuid::Uuid;

use super::sqs_ids::{handle_of, message_uuid};
use crate::admission::Connection;
use crate::caller::{Caller, unless_refused};
use crate::error::{Error, Result, in_range};
use crate::idempotency::hash;
use crate::names::Queue;
use crate::operation::Operation;
use crate::sqs_limits::{BATCH_MAX, DEDUPLICATION_WINDOW_S, VISIBILITY_S, WAIT_S};

/// A time that is `None` is the queue's.
pub struct ReceiveRequest<'a> {
    pub limit: u32,
    pub visibility_s: Option<u32>,
    pub wait_s: Option<u32>,
    /// On a FIFO queue, a repeat with the same id gets the same messages.
    pub attempt_id: Option<&'a str>,
    pub connection: Connection<'a>,
}

/// Keep this until the messages are rendered.
pub struct ReceivedMessages {
    pub list: Vec<ReceivedMessage>,
    /// Their part of the reply budget. `None` if they are too small to count.
    pub reservation: Option<Reservation>,
}

pub struct ReceivedMessage {
    pub uuid: Uuid,
    pub handle: String,
    /// One JSON value. It is a string if the message came by SQS.
    pub json_body: Bytes,
    /// Its digest and sender are empty unless the message came by SQS.
    pub envelope: Envelope,
    pub sent_unix_ms: u64,
    pub first_received_unix_ms: u64,
    /// In all the queues that it has been in.
    pub receive_count: u32,
    pub sequence_number: u64,
    /// The queue that gave up on it.
    pub dead_letter_of: Option<String>,
}

impl Caller<'_> {
    /// Hides the first ready messages. The list is empty if there is none by the end of the wait.
    pub async fn receive(
        &self,
        queue: &Queue,
        request: ReceiveRequest<'_>,
    ) -> Result<ReceivedMessages> {
        self.begin_on(queue, Operation::CreateClaim)?;
        let receive = self.receive_command(&request)?;
        let attempt_id = request.attempt_id.filter(|_| queue.is_fifo());
        let node = self.node.once(attempt_id.map(|id| attempt(queue, id)));

        let first_try = node.execute(queue.0.clone(), Action::Receive(receive.clone()));
        let (mut deliveries, queue_wait_s) = received(Box::pin(first_try).await?, queue)?;

        let wait_s = request.wait_s.unwrap_or(queue_wait_s);
        if deliveries.is_empty() && wait_s > 0 {
            let outcome = self.wait_to_receive(&node, queue, receive, wait_s, request.connection);
            (deliveries, _) = received(outcome.await?, queue)?;
        }
        self.open_deliveries(queue, deliveries).await
    }

    fn receive_command(&self, request: &ReceiveRequest<'_>) -> Result<Receive> {
        let limit = in_range("the number of messages", request.limit, 1..=BATCH_MAX)?;
        if let Some(visibility_s) = request.visibility_s {
            in_range("the visibility timeout", visibility_s, VISIBILITY_S)?;
        }
        if let Some(wait_s) = request.wait_s {
            in_range("the wait", wait_s, WAIT_S)?;
        }

        Ok(Receive {
            // Drawn here, because the state machine has no randomness.
            secrets: (0..limit).map(|_| rand::random()).collect(),
            visibility_s: request.visibility_s,
            key_ids: self.service.keys.keyring.key_ids(),
        })
    }

    async fn wait_to_receive(
        &self,
        node: &Node,
        queue: &Queue,
        receive: Receive,
        wait_s: u32,
        connection: Connection<'_>,
    ) -> Result<Outcome> {
        // Told that nothing is ready, the worker would ask again at once.
        let admitted = self
            .service
            .admission()
            .admit_waiter(self.account(), connection);
        let _place_to_wait = admitted.ok_or(Error::TooManyWaiters)?;

        // A node that is stopping ends the wait, and the client asks another.
        let wait = Duration::from_secs(wait_s.into());
        let wait_ended = tokio::time::timeout(wait, self.service.stop.cancelled()).map(drop);
        Ok(node
            .receive_waiting(queue.0.clone(), receive, wait_ended)
            .await?)
    }

    async fn open_deliveries(
        &self,
        queue: &Queue,
        deliveries: Vec<Delivery>,
    ) -> Result<ReceivedMessages> {
        let mut stored = Vec::with_capacity(deliveries.len());
        let mut list = Vec::with_capacity(deliveries.len());
        for delivery in deliveries {
            list.push(ReceivedMessage::without_contents(queue, &delivery));
            stored.push(delivery.message);
        }

        let plain = self.decrypt_taken(stored).await?;
        for (received, message) in list.iter_mut().zip(plain.list) {
            received.set_contents(queue, message);
        }
        Ok(ReceivedMessages {
            list,
            reservation: plain.reservation,
        })
    }
}

impl ReceivedMessage {
    fn without_contents(queue: &Queue, delivery: &Delivery) -> Self {
        Self {
            uuid: message_uuid(delivery.message.id, delivery.posted_ms),
            handle: handle_of(queue, delivery.receipt),
            json_body: Bytes::new(),
            envelope: Envelope::default(),
            sent_unix_ms: delivery.sent_unix_ms,
            first_received_unix_ms: delivery.first_received_unix_ms,
            receive_count: delivery.message.claim_count,
            sequence_number: delivery.message.position,
            dead_letter_of: None,
        }
    }

    /// `message` is in plain text.
    fn set_contents(&mut self, queue: &Queue, message: Message) {
        self.json_body = message.body;
        let Some(details) = message.details else {
            return;
        };

        self.envelope = Envelope::from_encoded(details.envelope);
        self.dead_letter_of = details.dead_letter.map(|dead_letter| dead_letter.queue);
        if self.dead_letter_of.is_some() && queue.is_fifo() {
            self.envelope.deduplication_id = self.uuid.to_string();
        }
    }
}

/// The deliveries, and the queue's own wait.
fn received(outcome: Outcome, queue: &Queue) -> Result<(Vec<Delivery>, u32)> {
    match unless_refused(outcome, queue)? {
        Outcome::Received { deliveries, wait_s } => Ok((deliveries, wait_s)),
        other => Err(Error::unexpected(&other)),
    }
}

fn attempt(queue: &Queue, id: &str) -> Idempotency {
    let project = queue.0.project.as_bytes();
    let [key_high, key_low] = hash(&[project, queue.name().as_bytes(), b"attempt", id.as_bytes()]);
    Idempotency {
        key_high,
        key_low,
        fingerprint: 0,
        window_s: DEDUPLICATION_WINDOW_S,
    }
}
