//! Turns an SQS action into HTTP, and the reply into an outcome.

use quorate_client::sigv4::Keys;
use quorate_client::{Client, Error, Reply};
use serde_json::{Value, json};

use crate::history::Outcome;
use crate::history::sqs::{Action, Answer, Entry, Message, Receipt};
use crate::queues::is_fifo;
use crate::workload::bodies::{Body, MESSAGE_TTL_S, token_of};
use crate::workload::replies::outcome_of;

const BODY_BYTES: usize = 100;
const COUNTS: [&str; 3] = [
    "ApproximateNumberOfMessages",
    "ApproximateNumberOfMessagesNotVisible",
    "ApproximateNumberOfMessagesDelayed",
];
/// The code for a receipt that has run out, or whose message is gone. The clients' handles are
/// whole, so `ReceiptHandleIsInvalid` is never right.
const REFUSED_RECEIPT: &str = "InvalidParameterValue";

pub async fn create_queue(client: &mut Client, queue: &str) -> Result<(), Error> {
    let mut attributes = json!({"MessageRetentionPeriod": MESSAGE_TTL_S.to_string()});
    if is_fifo(queue) {
        attributes["FifoQueue"] = json!("true");
    }
    let input = json!({"QueueName": queue, "Attributes": attributes});
    let reply = client.sqs(&Keys::any(), "CreateQueue", &input).send().await;
    reply?.into_success().map(drop)
}

pub async fn perform(client: &mut Client, queue: &str, action: &Action) -> Outcome {
    let (name, mut input) = request(queue, action);
    input["QueueUrl"] = json!(queue);
    let result = client.sqs(&Keys::any(), &name, &input).send().await;
    outcome_of(result, |reply| interpret(queue, action, reply))
}

/// The name of the action, and its input.
fn request(queue: &str, action: &Action) -> (String, Value) {
    match action {
        Action::Send { entries } => {
            let entries = entries.iter().map(|entry| message_to_send(queue, entry));
            one_or_batch("SendMessage", entries.collect())
        }
        Action::Receive {
            limit,
            visibility_s,
            wait_s,
            attempt,
        } => {
            let mut input = json!({
                "MaxNumberOfMessages": limit,
                "VisibilityTimeout": visibility_s,
                "WaitTimeSeconds": wait_s,
                "MessageSystemAttributeNames": ["SequenceNumber"],
            });
            if let Some(attempt) = attempt {
                input["ReceiveRequestAttemptId"] = json!(attempt.to_string());
            }
            ("ReceiveMessage".into(), input)
        }
        Action::Delete { receipts } => {
            let entry = |receipt: &Receipt| json!({"ReceiptHandle": receipt.handle});
            one_or_batch("DeleteMessage", receipts.iter().map(entry).collect())
        }
        Action::Change {
            receipts,
            visibility_s,
        } => {
            let entries = receipts.iter().map(|Receipt { handle, .. }| {
                json!({
                    "ReceiptHandle": handle,
                    "VisibilityTimeout": visibility_s,
                })
            });
            one_or_batch("ChangeMessageVisibility", entries.collect())
        }
        Action::Count => (
            "GetQueueAttributes".into(),
            json!({"AttributeNames": COUNTS}),
        ),
    }
}

fn message_to_send(queue: &str, entry: &Entry) -> Value {
    let body = json!(Body::new(entry.token, BODY_BYTES));
    let mut message = json!({"MessageBody": body.to_string()});
    if let Some(group) = entry.group {
        message["MessageGroupId"] = json!(group.to_string());
    }
    if is_fifo(queue) {
        message["MessageDeduplicationId"] = json!(entry.token.to_string());
    }
    message
}

/// In a batch, an entry's id is its place.
fn one_or_batch(name: &str, mut entries: Vec<Value>) -> (String, Value) {
    if entries.len() == 1 {
        return (name.into(), entries.remove(0));
    }
    for (place, entry) in entries.iter_mut().enumerate() {
        entry["Id"] = json!(place.to_string());
    }
    (format!("{name}Batch"), json!({"Entries": entries}))
}

/// `None` for a reply that SQS does not allow.
fn interpret(queue: &str, action: &Action, reply: &Reply) -> Option<Outcome> {
    let output: Value = reply.parse().ok()?;
    let answer = match (action, reply.status.as_u16()) {
        // Unlike REST, SQS has no way to say that nothing happened.
        (_, 503) => {
            reply.header("retry-after")?;
            return Some(Outcome::Unknown(output["message"].as_str()?.to_owned()));
        }
        (Action::Send { entries }, 200) => {
            let results = results(&output, entries.len())?;
            let messages = entries.iter().zip(results);
            let messages = messages.map(|(entry, result)| sent(queue, entry, result.ok()?));
            Answer::Messages(messages.collect::<Option<_>>()?)
        }
        (Action::Receive { limit, .. }, 200) => {
            let list = items(&output["Messages"]);
            (list.len() <= *limit).then_some(())?;
            let messages = list.iter().map(|message| received(queue, message));
            Answer::Messages(messages.collect::<Option<_>>()?)
        }
        (Action::Delete { receipts } | Action::Change { receipts, .. }, 200) => {
            let results = results(&output, receipts.len())?;
            let accepted = results.into_iter().map(|result| match result {
                Ok(_) => Some(true),
                Err(failure) => (failure["Code"] == REFUSED_RECEIPT).then_some(false),
            });
            Answer::Accepted(accepted.collect::<Option<_>>()?)
        }
        (Action::Delete { receipts } | Action::Change { receipts, .. }, 400) => {
            let (code, _) = reply.header("x-amzn-query-error")?.split_once(';')?;
            let is_refusal = receipts.len() == 1 && code == REFUSED_RECEIPT;
            is_refusal.then(|| Answer::Accepted(vec![false]))?
        }
        (Action::Count, 200) => {
            let count = |name| output["Attributes"][name].as_str()?.parse::<u64>().ok();
            Answer::Count(COUNTS.into_iter().map(count).sum::<Option<_>>()?)
        }
        _ => return None,
    };
    Some(Outcome::Sqs(answer))
}

/// The success or the failure of each entry, in the order of the request. `None` unless each has
/// exactly one.
fn results(output: &Value, count: usize) -> Option<Vec<Result<&Value, &Value>>> {
    if count == 1 {
        return Some(vec![Ok(output)]);
    }
    let successful = items(&output["Successful"]);
    let failed = items(&output["Failed"]);
    (successful.len() + failed.len() == count).then_some(())?;

    let result = |place: usize| {
        let id = place.to_string();
        let is_it = |entry: &&Value| entry["Id"] == id;
        let success = successful.iter().find(is_it).map(Ok);
        success.or_else(|| failed.iter().find(is_it).map(Err))
    };
    (0..count).map(result).collect()
}

/// SQS leaves an empty list out.
fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn sent(queue: &str, entry: &Entry, result: &Value) -> Option<Message> {
    let message = Message {
        id: result["MessageId"].as_str()?.to_owned(),
        token: Some(entry.token),
        sequence_number: sequence_number(result),
        handle: None,
    };
    (message.sequence_number.is_some() == is_fifo(queue)).then_some(message)
}

fn received(queue: &str, json: &Value) -> Option<Message> {
    let body = serde_json::from_str(json["Body"].as_str()?);
    let message = Message {
        id: json["MessageId"].as_str()?.to_owned(),
        token: body.ok().and_then(token_of),
        sequence_number: sequence_number(&json["Attributes"]),
        handle: Some(json["ReceiptHandle"].as_str()?.to_owned()),
    };
    (message.sequence_number.is_some() == is_fifo(queue)).then_some(message)
}

fn sequence_number(fields: &Value) -> Option<u128> {
    fields["SequenceNumber"].as_str()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use http::{HeaderMap, HeaderValue, header::RETRY_AFTER};

    use super::*;

    fn outcome(action: &Action, status: u16, body: Value) -> Option<Outcome> {
        let reply = Reply {
            status: status.try_into().unwrap(),
            headers: HeaderMap::from_iter([(RETRY_AFTER, HeaderValue::from_static("1"))]),
            body: body.to_string().into(),
        };
        interpret("jobs", action, &reply)
    }

    #[test]
    fn the_only_valid_server_error_is_a_503() {
        let error = |status| outcome(&Action::Count, status, json!({"message": "No leader."}));
        assert!(matches!(error(503), Some(Outcome::Unknown(_))));
        assert!(error(500).is_none());
        assert!(error(403).is_none());
    }

    #[test]
    fn a_batch_answers_each_entry_once_and_fails_one_only_for_its_receipt() {
        let receipt = Receipt {
            token: 1,
            handle: "a".into(),
        };
        let delete = Action::Delete {
            receipts: vec![receipt; 2],
        };
        let with_failure = |id: &str, code: &str| {
            let output = json!({"Successful": [{"Id": "1"}], "Failed": [{"Id": id, "Code": code}]});
            outcome(&delete, 200, output)
        };

        assert!(matches!(
            with_failure("0", REFUSED_RECEIPT),
            Some(Outcome::Sqs(Answer::Accepted(accepted))) if accepted == [false, true]
        ));
        assert!(with_failure("1", REFUSED_RECEIPT).is_none());
        assert!(with_failure("0", "ReceiptHandleIsInvalid").is_none());
    }
}
