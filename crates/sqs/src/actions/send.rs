//! SendMessage and SendMessageBatch.

use quorate_service::sqs_limits::{DELAY_S, MESSAGE_BYTES_MAX};
use quorate_service::{MessageToSend, PreparedMessage, Queue, SendProblem, Sent};
use quorate_state_machine::proto::Envelope;

use super::batch;
use crate::call::Call;
use crate::error::{Kind, SqsError, SqsResult};
use crate::input::Input;
use crate::message::attributes::{self, TRACE_HEADER_BYTES_MAX};
use crate::message::{characters, digest};
use crate::output::Output;

/// What the messages of one request share. It is owned, so that it can go to another thread.
struct Sender {
    queue: Queue,
    /// Empty on an open node, whose keys name no one.
    id: String,
    /// For a message that has no trace header of its own.
    trace_header: String,
}

/// One message that is ready for the service.
struct Outgoing {
    prepared: PreparedMessage,
    /// They are of what was sent, even if it turns out to be a duplicate.
    digests: Output,
    size_bytes: usize,
}

pub(super) async fn one(call: &Call<'_>, queue: &Queue, input: Input) -> SqsResult {
    let sender = Sender::of(call, queue);
    let bytes = input.text_bytes();
    let read = move || sender.read(&input);
    let message = call.caller.compute(bytes, read).await?;
    batch::only(send_each(call, queue, vec![Ok(message)]).await?)
}

pub(super) async fn batch(call: &Call<'_>, queue: &Queue, input: Input) -> SqsResult {
    let sender = Sender::of(call, queue);
    let action = call.action;
    let bytes = input.text_bytes();
    let read = move || {
        let (entries, ids) = batch::entries(action, &input)?;
        SqsResult::Ok((sender.read_batch(&entries)?, ids))
    };
    let (messages, ids) = call.caller.compute(bytes, read).await?;
    Ok(batch::output(ids, send_each(call, queue, messages).await?))
}

async fn send_each(
    call: &Call<'_>,
    queue: &Queue,
    messages: Vec<SqsResult<Outgoing>>,
) -> SqsResult<Vec<SqsResult>> {
    let mut sound = Vec::with_capacity(messages.len());
    let mut digests = Vec::with_capacity(messages.len());
    for message in messages {
        digests.push(message.map(|message| {
            sound.push(message.prepared);
            message.digests
        }));
    }

    let mut answers = Vec::new();
    if sound.is_empty() {
        call.caller.require_queue(queue).await?;
    } else {
        answers = call.caller.send(queue, sound).await?;
    }

    let result_of = |digests: Output, answer: Result<Sent, SendProblem>| {
        let sent = answer.map_err(|problem| error_of(problem, None))?;
        let sequence_number = queue.is_fifo().then(|| sent.sequence_number.to_string());
        Ok(digests
            .text("MessageId", sent.uuid.to_string())
            .optional_text("SequenceNumber", sequence_number))
    };
    Ok(batch::merge(digests, answers, result_of))
}

impl Sender {
    fn of(call: &Call<'_>, queue: &Queue) -> Self {
        // Proxies and tracers add this header unasked, so a bad one does not fail the send.
        let trace_header = call.request.headers.get("x-amzn-trace-id");
        let trace_header = trace_header
            .and_then(|value| value.to_str().ok())
            .filter(|value| value.len() <= TRACE_HEADER_BYTES_MAX);
        Self {
            queue: queue.clone(),
            id: call.principal.map_or("", |_| call.access_key_id).to_owned(),
            trace_header: trace_header.unwrap_or_default().to_owned(),
        }
    }

    fn read_batch(&self, entries: &[&Input]) -> SqsResult<Vec<SqsResult<Outgoing>>> {
        if self.queue.is_fifo() && !entries.iter().all(|entry| entry.has("MessageGroupId")) {
            return Err(SqsError::invalid(
                SqsError::missing("MessageGroupId").message,
            ));
        }

        let messages: Vec<_> = entries.iter().map(|entry| self.read(entry)).collect();
        let sound = messages.iter().flatten();
        let bytes: usize = sound.map(|message| message.size_bytes).sum();
        if bytes > MESSAGE_BYTES_MAX as usize {
            let problem = format!(
                "Batch requests cannot be longer than {MESSAGE_BYTES_MAX} bytes. You have sent \
                 {bytes} bytes."
            );
            return Err(SqsError::new(Kind::BatchRequestTooLong, problem));
        }
        Ok(messages)
    }

    fn read(&self, fields: &Input) -> SqsResult<Outgoing> {
        let text = fields.required("MessageBody")?;
        if let Some(problem) = characters::problem_with(text) {
            let problem = format!("The message body {problem}");
            return Err(SqsError::new(Kind::InvalidMessageContents, problem));
        }
        let delay_s = fields.whole("DelaySeconds", DELAY_S)?;
        let group = characters::id(fields, "MessageGroupId")?;
        let deduplication_id = characters::id(fields, "MessageDeduplicationId")?;
        let attributes = attributes::read(fields)?;
        let trace_header = attributes::read_trace_header(fields)?;

        let body_md5 = digest::of_body(text);
        let system_md5 = digest::of_attributes(trace_header.as_slice());
        let digests = Output::new()
            .text("MD5OfMessageBody", hex::encode(body_md5))
            .optional_text("MD5OfMessageAttributes", digest::of_attributes(&attributes))
            .optional_text("MD5OfMessageSystemAttributes", system_md5);

        let envelope = Envelope {
            attributes,
            group: group.unwrap_or_default().to_owned(),
            deduplication_id: deduplication_id.unwrap_or_default().to_owned(),
            trace_header: trace_header.map_or_else(|| self.trace_header.clone(), |own| own.value),
            sender: self.id.clone(),
            body_md5: body_md5.to_vec().into(),
        };
        let message = MessageToSend {
            text,
            delay_s,
            envelope,
        };
        let size_bytes = message.size_bytes();
        let prepared = message.prepare(&self.queue);
        Ok(Outgoing {
            prepared: prepared.map_err(|problem| error_of(problem, delay_s))?,
            digests,
            size_bytes,
        })
    }
}

fn error_of(problem: SendProblem, delay_s: Option<u32>) -> SqsError {
    const WRONG_TYPE: &str = "The request include parameter that is not valid for this queue type.";
    let delay = delay_s.unwrap_or_default().to_string();
    match problem {
        SendProblem::NoGroup => SqsError::missing("MessageGroupId"),
        SendProblem::DeduplicationIdOnStandardQueue => SqsError::invalid(format!(
            "The parameter MessageDeduplicationId is only for FIFO queues. Reason: {WRONG_TYPE}"
        )),
        SendProblem::DelayOnFifoQueue => {
            SqsError::invalid_value("DelaySeconds", &delay, WRONG_TYPE)
        }
        SendProblem::DelayOutOfRange => SqsError::out_of_range("DelaySeconds", &delay, DELAY_S),
        SendProblem::TooLarge { bytes_max } => SqsError::invalid(format!(
            "One or more parameters are invalid. Reason: Message must be shorter than {bytes_max} \
             bytes."
        )),
    }
}
