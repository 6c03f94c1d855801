//! Short ways to use one queue. All but [`Queue::call`] assert that the call succeeds.

use quorate_harness::Node;
use serde_json::{Value, json};

use super::answer::SqsAnswer;
use super::client::Sqs;

#[derive(Clone)]
pub struct Queue {
    pub sqs: Sqs,
    pub name: String,
    pub url: String,
}

impl Sqs {
    /// `attributes` is an object of strings. `FifoQueue` is added if the name ends in `.fifo`.
    pub async fn create(&self, name: &str, mut attributes: Value) -> Queue {
        if name.ends_with(".fifo") {
            attributes["FifoQueue"] = "true".into();
        }
        let input = json!({"QueueName": name, "Attributes": attributes});
        self.queue_from("CreateQueue", name, input).await
    }

    /// A queue that exists.
    pub async fn find(&self, name: &str) -> Queue {
        let input = json!({"QueueName": name});
        self.queue_from("GetQueueUrl", name, input).await
    }

    async fn queue_from(&self, action: &str, name: &str, input: Value) -> Queue {
        let output = self.call(action, input).await.ok();
        Queue {
            sqs: self.clone(),
            name: name.to_owned(),
            url: text(&output["QueueUrl"]).to_owned(),
        }
    }
}

impl Queue {
    /// The same queue, through another node.
    pub fn at(&self, node: &Node) -> Self {
        self.through(&self.sqs.at(node))
    }

    /// The same queue, through another client.
    pub fn through(&self, sqs: &Sqs) -> Self {
        Self {
            sqs: sqs.clone(),
            ..self.clone()
        }
    }

    /// Adds `QueueUrl` to the input.
    pub async fn call(&self, action: &str, mut input: Value) -> SqsAnswer {
        input["QueueUrl"] = self.url.as_str().into();
        self.sqs.call(action, input).await
    }

    pub async fn send(&self, body: &str) -> Value {
        self.send_with(body, json!({})).await
    }

    /// `input` has the other parameters, such as `MessageGroupId`. Gives the output.
    pub async fn send_with(&self, body: &str, mut input: Value) -> Value {
        input["MessageBody"] = body.into();
        self.call("SendMessage", input).await.ok()
    }

    /// Up to ten messages, unless `input` says otherwise.
    pub async fn receive(&self, mut input: Value) -> Vec<Value> {
        if input.get("MaxNumberOfMessages").is_none() {
            input["MaxNumberOfMessages"] = 10.into();
        }
        let output = self.call("ReceiveMessage", input).await.ok();
        match output.get("Messages") {
            Some(messages) => messages.as_array().unwrap().clone(),
            None => Vec::new(),
        }
    }

    /// Waits up to 20 s for the next message, and gives it with all its attributes of both kinds.
    pub async fn receive_one(&self) -> Value {
        let input = json!({
            "MaxNumberOfMessages": 1,
            "WaitTimeSeconds": 20,
            "AttributeNames": ["All"],
            "MessageAttributeNames": ["All"],
        });
        let mut messages = self.receive(input).await;
        assert_eq!(messages.len(), 1, "messages from {}", self.name);
        messages.remove(0)
    }

    pub async fn delete(&self, message: &Value) {
        let input = json!({"ReceiptHandle": handle(message)});
        self.call("DeleteMessage", input).await.ok();
    }

    pub async fn change_visibility(&self, message: &Value, timeout_s: u32) {
        let input = json!({"ReceiptHandle": handle(message), "VisibilityTimeout": timeout_s});
        self.call("ChangeMessageVisibility", input).await.ok();
    }

    /// All of them, as an object of strings.
    pub async fn attributes(&self) -> Value {
        let input = json!({"AttributeNames": ["All"]});
        self.call("GetQueueAttributes", input).await.ok()["Attributes"].take()
    }

    pub async fn set_attributes(&self, attributes: Value) {
        let input = json!({"Attributes": attributes});
        self.call("SetQueueAttributes", input).await.ok();
    }

    pub async fn arn(&self) -> String {
        text(&self.attributes().await["QueueArn"]).to_owned()
    }

    /// The value of `RedrivePolicy` that makes this another queue's dead-letter queue.
    pub async fn redrive_policy(&self, receives_max: u32) -> String {
        let arn = self.arn().await;
        json!({"deadLetterTargetArn": arn, "maxReceiveCount": receives_max}).to_string()
    }

    /// How many messages are visible, in flight and delayed.
    pub async fn counts(&self) -> [u64; 3] {
        let attributes = self.attributes().await;
        ["", "NotVisible", "Delayed"].map(|suffix| {
            let count = &attributes[format!("ApproximateNumberOfMessages{suffix}")];
            text(count).parse().unwrap()
        })
    }
}

#[track_caller]
pub fn text(value: &Value) -> &str {
    match value {
        Value::String(text) => text,
        _ => panic!("{value} is not a string"),
    }
}

#[track_caller]
pub fn handle(message: &Value) -> &str {
    text(&message["ReceiptHandle"])
}

pub fn bodies(messages: &[Value]) -> Vec<&str> {
    messages
        .iter()
        .map(|message| text(&message["Body"]))
        .collect()
}
