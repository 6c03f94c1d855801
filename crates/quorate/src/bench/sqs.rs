//! The benchmark's requests in Amazon SQS's JSON protocol. Each is signed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use parking_lot::Mutex;
use quorate_client::sigv4::{Keys, Signer};
use quorate_client::{Client, Error, Reply};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::arguments::{Arguments, Deletes};
use super::protocol::{Delete, HOLD_S, Protocol, Route};

const BATCH_MAX: u32 = 10;
/// Of all the texts in one request.
const BATCH_BYTES_MAX: usize = 1 << 20;
/// A server takes a signature for 15 minutes.
const SIGNER_LIFE: Duration = Duration::from_secs(60);

pub struct Sqs {
    keys: Keys,
    /// With the time at which it was made.
    signer: Mutex<(Arc<Signer>, Instant)>,
    queue_url: String,
    /// How the body of a request begins: `{"QueueUrl":"...",`.
    opening: String,
    receive: String,
    sends_batches: bool,
    deletes: Deletes,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Created {
    queue_url: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Received<'a> {
    #[serde(borrow, default)]
    messages: Vec<Message<'a>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Message<'a> {
    #[serde(borrow)]
    receipt_handle: &'a RawValue,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct BatchResult {
    #[serde(default)]
    failed: Vec<FailedEntry>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct FailedEntry {
    code: String,
    #[serde(default)]
    message: String,
}

/// Refuses the flags that SQS cannot honour, and gives the keys to sign with.
pub fn check_arguments(arguments: &Arguments) -> anyhow::Result<Keys> {
    let batch = arguments.batch;
    ensure!(
        batch <= BATCH_MAX,
        "--batch is {batch}, but SQS takes at most {BATCH_MAX} messages in a request"
    );
    ensure!(
        arguments.text_bytes() > 0,
        "--body-size counts two quotes, and SQS takes no empty message; give 3 or more"
    );
    ensure!(
        arguments.producers == 0 || arguments.text_bytes() * batch as usize <= BATCH_BYTES_MAX,
        "SQS takes at most {BATCH_BYTES_MAX} bytes in a request; lower --batch or --body-size"
    );
    ensure!(
        !arguments
            .queue
            .as_ref()
            .is_some_and(|name| name.ends_with(".fifo")),
        "--queue names a FIFO queue, but the benchmark sends no message groups"
    );
    ensure!(
        arguments.remote.project.is_none(),
        "--project does not apply to SQS, where the access key decides the project"
    );

    match (&arguments.access_key_id, &arguments.secret_access_key) {
        (Some(id), Some(secret)) => Ok(Keys::new(id, secret)),
        (None, None) if arguments.remote.has_token() => bail!(
            "SQS takes keys, and no token; give --access-key-id and --secret-access-key, \
             from `quorate token create --sqs`"
        ),
        (None, None) => Ok(Keys::any()),
        _ => bail!("give both --access-key-id and --secret-access-key, or neither"),
    }
}

impl Sqs {
    /// Makes the queue, unless it exists.
    pub async fn create_queue(
        arguments: &Arguments,
        client: &mut Client,
        keys: Keys,
        name: &str,
    ) -> Result<Self, Error> {
        let create = client.sqs(&keys, "CreateQueue", &json!({"QueueName": name}));
        let created = create.repeatable().send_with_failover().await?;
        let queue_url = created.parse::<Created>()?.queue_url;

        let receive = json!({
            "QueueUrl": queue_url,
            "MaxNumberOfMessages": arguments.batch,
            "VisibilityTimeout": HOLD_S,
            "WaitTimeSeconds": 0,
        });
        Ok(Self {
            signer: Mutex::new((Arc::new(Signer::now(&keys)), Instant::now())),
            keys,
            opening: format!(r#"{{"QueueUrl":{},"#, Value::from(queue_url.as_str())),
            queue_url,
            receive: receive.to_string(),
            sends_batches: arguments.batch > 1,
            deletes: arguments.deletes(),
        })
    }

    pub async fn delete_queue(&self, client: &mut Client) -> Result<Reply, Error> {
        let input = json!({"QueueUrl": self.queue_url});
        let delete = client.sqs(&self.keys, "DeleteQueue", &input);
        delete.repeatable().send_with_failover().await
    }

    fn route(&self, action: &'static str) -> Route {
        let (signer, made) = &mut *self.signer.lock();
        if made.elapsed() > SIGNER_LIFE {
            *signer = Arc::new(Signer::now(&self.keys));
            *made = Instant::now();
        }
        Route::Sqs(signer.clone(), action)
    }

    /// Writes a request's body by hand, since serde would check each byte of the texts. It has an
    /// entry for each item if it is a batch, and else there is one item.
    fn write_body<T>(
        &self,
        items: &[T],
        is_batch: bool,
        body: &mut Vec<u8>,
        write_member: impl Fn(&T, &mut Vec<u8>),
    ) {
        body.extend_from_slice(self.opening.as_bytes());
        if is_batch {
            body.extend(br#""Entries":["#);
            for (id, item) in (b'a'..=b'z').zip(items) {
                if id > b'a' {
                    body.push(b',');
                }
                body.extend(br#"{"Id":""#);
                body.extend([id, b'"', b',']);
                write_member(item, body);
                body.push(b'}');
            }
            body.push(b']');
        } else {
            write_member(&items[0], body);
        }
        body.push(b'}');
    }

    fn delete(&self, messages: &[Message<'_>]) -> Delete {
        let is_batch = self.deletes == Deletes::Bulk;
        let mut body = Vec::new();
        self.write_body(messages, is_batch, &mut body, |message, body| {
            body.extend(br#""ReceiptHandle":"#);
            body.extend_from_slice(message.receipt_handle.get().as_bytes());
        });

        Delete {
            route: self.route(match is_batch {
                true => "DeleteMessageBatch",
                false => "DeleteMessage",
            }),
            body,
            message_count: messages.len() as u64,
        }
    }
}

impl Protocol for Sqs {
    fn post(&self, texts: &[&[u8]], body: &mut Vec<u8>) -> Route {
        self.write_body(texts, self.sends_batches, body, |text, body| {
            body.extend(br#""MessageBody":""#);
            body.extend_from_slice(text);
            body.push(b'"');
        });

        self.route(match self.sends_batches {
            true => "SendMessageBatch",
            false => "SendMessage",
        })
    }

    fn claim(&self) -> (Route, &[u8]) {
        (self.route("ReceiveMessage"), self.receive.as_bytes())
    }

    fn deletes(&self, claimed: &Reply) -> Result<Vec<Delete>, Error> {
        let messages = claimed.parse::<Received<'_>>()?.messages;
        let parts = self.deletes.split(&messages);
        Ok(parts.map(|messages| self.delete(messages)).collect())
    }

    /// A batch has the status 200 even if its entries fail.
    fn check(&self, reply: &Reply) -> Result<(), Error> {
        let result: BatchResult = reply.parse()?;
        let Some(FailedEntry { code, message }) = result.failed.first() else {
            return Ok(());
        };

        let description = format!("an entry of a batch failed with {code}: {message}");
        Err(Error::Refused {
            status: reply.status,
            description: description.replace(char::is_control, " "),
            may_have_happened: true,
        })
    }
}
