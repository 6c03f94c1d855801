//! ReceiveMessage.

use quorate_http::connection_of;
use quorate_service::sqs_limits::{BATCH_MAX, VISIBILITY_S, WAIT_S};
use quorate_service::{Error, Queue, ReceiveRequest, ReceivedMessage};
use quorate_state_machine::proto::Attribute;

use crate::call::Call;
use crate::error::{SqsError, SqsResult};
use crate::input::Input;
use crate::message::attributes::{self, TRACE_HEADER};
use crate::message::{characters, digest};
use crate::output::Output;

/// What a receive shows of each message. It is owned, so that it can go to another thread.
struct View {
    attribute_patterns: Vec<String>,
    system_names: Vec<String>,
    is_fifo: bool,
    account: String,
    /// The ARN of a queue, without its name.
    arn_prefix: String,
}

pub(super) async fn receive(call: &Call<'_>, queue: &Queue, input: Input) -> SqsResult {
    let view = View::of(call, queue, &input)?;
    let attempt_id = characters::id(&input, "ReceiveRequestAttemptId")?.map(str::to_owned);
    let limit = input.whole("MaxNumberOfMessages", 1..=BATCH_MAX)?;
    let request = ReceiveRequest {
        limit: limit.unwrap_or(1),
        visibility_s: input.whole("VisibilityTimeout", VISIBILITY_S)?,
        wait_s: input.whole("WaitTimeSeconds", WAIT_S)?,
        attempt_id: attempt_id.as_deref(),
        connection: connection_of(call.request),
    };
    // The wait can be long.
    drop(input);

    let received = match call.caller.receive(queue, request).await {
        Ok(received) => received,
        Err(error @ Error::TooManyWaiters) => {
            // Connections are what the node is short of, so the worker must not keep this one.
            let mut error = SqsError::from(error);
            error.closes_connection = call.request.version <= http::Version::HTTP_11;
            return Err(error);
        }
        Err(error) => return Err(error.into()),
    };

    let bytes = received.list.iter().map(work_bytes).sum();
    let show = move || {
        let messages = received.list.into_iter().map(|message| view.show(message));
        Output::new()
            .objects("Messages", messages)
            .counted_by(received.reservation)
    };
    Ok(call.caller.compute(bytes, show).await)
}

fn came_by_sqs(message: &ReceivedMessage) -> bool {
    !message.envelope.body_md5.is_empty()
}

/// A body that came by SQS is not looked into.
fn work_bytes(message: &ReceivedMessage) -> usize {
    let attributes = message.envelope.attributes.iter();
    let attribute_bytes: usize = attributes
        .map(|attribute| attribute.value.len() + attribute.binary.len())
        .sum();
    if came_by_sqs(message) {
        return attribute_bytes;
    }
    attribute_bytes + message.json_body.len()
}

impl View {
    fn of(call: &Call<'_>, queue: &Queue, input: &Input) -> SqsResult<Self> {
        let owned = |names: Vec<&str>| names.into_iter().map(str::to_owned).collect();
        let mut system_names = input.texts("AttributeNames")?;
        system_names.extend(input.texts("MessageSystemAttributeNames")?);
        Ok(Self {
            attribute_patterns: owned(input.texts("MessageAttributeNames")?),
            system_names: owned(system_names),
            is_fifo: queue.is_fifo(),
            account: call.account().to_string(),
            arn_prefix: call.queue_arn(""),
        })
    }

    fn show(&self, mut message: ReceivedMessage) -> Output {
        let system_attributes = self.system_attributes(&message);
        let attributes = self.attributes(&mut message);

        let fields = Output::new().text("MessageId", message.uuid.to_string());
        let fields = if came_by_sqs(&message) {
            fields
                .text("MD5OfBody", hex::encode(&message.envelope.body_md5))
                .json_string("Body", message.json_body)
        } else {
            let text = characters::body_from_rest(&message.json_body);
            fields
                .text("MD5OfBody", hex::encode(digest::of_body(&text)))
                .text("Body", text)
        };
        fields
            .text("ReceiptHandle", message.handle)
            .text_map("Attributes", system_attributes)
            .optional_text("MD5OfMessageAttributes", digest::of_attributes(&attributes))
            .object_map(
                "MessageAttributes",
                attributes.into_iter().map(attributes::write),
            )
    }

    /// Takes out those that were asked for, as they will be shown.
    fn attributes(&self, message: &mut ReceivedMessage) -> Vec<Attribute> {
        let mut chosen = std::mem::take(&mut message.envelope.attributes);
        chosen.retain(|attribute| {
            let mut patterns = self.attribute_patterns.iter();
            patterns.any(|pattern| attributes::matches(pattern, &attribute.name))
        });

        if !came_by_sqs(message) {
            for Attribute { name, value, .. } in &mut chosen {
                *name = characters::text_from_rest(std::mem::take(name));
                *value = characters::text_from_rest(std::mem::take(value));
            }
        }
        chosen
    }

    fn system_attributes(&self, message: &ReceivedMessage) -> Vec<(&'static str, String)> {
        if self.system_names.is_empty() {
            return Vec::new();
        }

        let envelope = &message.envelope;
        let unless_empty = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
        let sender = unless_empty(&envelope.sender).unwrap_or_else(|| self.account.clone());
        let first_received = message.first_received_unix_ms.to_string();
        let receive_count = message.receive_count.to_string();
        let group = unless_empty(&envelope.group).map(characters::text_from_rest);
        let deduplication_id = unless_empty(&envelope.deduplication_id);
        let sequence_number = self.is_fifo.then(|| message.sequence_number.to_string());
        let source = message.dead_letter_of.as_ref();
        let source_arn = source.map(|name| format!("{}{name}", self.arn_prefix));

        let all = [
            ("SenderId", Some(sender)),
            ("SentTimestamp", Some(message.sent_unix_ms.to_string())),
            ("ApproximateFirstReceiveTimestamp", Some(first_received)),
            ("ApproximateReceiveCount", Some(receive_count)),
            (TRACE_HEADER, unless_empty(&envelope.trace_header)),
            ("MessageGroupId", group),
            ("MessageDeduplicationId", deduplication_id),
            ("SequenceNumber", sequence_number),
            ("DeadLetterQueueSourceArn", source_arn),
        ];
        all.into_iter()
            .filter(|(name, _)| self.wants(name))
            .filter_map(|(name, value)| Some((name, value?)))
            .collect()
    }

    fn wants(&self, system_name: &str) -> bool {
        let mut names = self.system_names.iter();
        names.any(|name| name == system_name || name.eq_ignore_ascii_case("All"))
    }
}
