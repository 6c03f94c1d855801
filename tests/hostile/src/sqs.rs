//! SQS requests. An open node puts them all in the project `default`, so a load's own queue is
//! named as its project is.

use anyhow::{Result, ensure};
use quorate_client::SQS_JSON;
use quorate_client::sigv4::{Keys, Signable, Signer};
use serde_json::{Value, json};

use crate::http::{HOST, Request};
use crate::run::Run;
use crate::session::Session;

pub struct Queue {
    name: String,
    signer: Signer,
}

impl Queue {
    pub async fn standard(run: &Run) -> Result<Self> {
        Self::create(run, run.project.clone(), json!({})).await
    }

    pub async fn fifo(run: &Run) -> Result<Self> {
        let name = format!("{}.fifo", run.project);
        Self::create(run, name, json!({"FifoQueue": "true"})).await
    }

    async fn create(run: &Run, name: String, attributes: Value) -> Result<Self> {
        let input = json!({"QueueName": name, "Attributes": attributes});
        let queue = Self {
            name,
            signer: Signer::now(&Keys::any()),
        };
        let create = queue.json_text("create", "CreateQueue", input.to_string());
        run.set_up([create]).await?;
        Ok(queue)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// In the JSON protocol. The queue is added to the `input`.
    pub fn json(&self, kind: &'static str, action: &str, mut input: Value) -> Request {
        input["QueueUrl"] = json!(self.name);
        self.json_text(kind, action, input.to_string())
    }

    /// For an input that names the queue, and is escaped in a way of its own.
    pub fn json_text(&self, kind: &'static str, action: &str, input: String) -> Request {
        let target = format!("AmazonSQS.{action}");
        let headers = [("content-type", SQS_JSON), ("x-amz-target", &target)];
        self.signed(kind, &headers, input)
    }

    /// In the Query protocol. The action comes last, so that a node has to search the whole form.
    pub fn form(&self, kind: &'static str, action: &str, parameters: &str) -> Request {
        let form = format!("{parameters}&QueueUrl={}&Action={action}", self.name);
        let headers = [("content-type", "application/x-www-form-urlencoded")];
        self.signed(kind, &headers, form)
    }

    fn signed(&self, kind: &'static str, headers: &[(&str, &str)], body: String) -> Request {
        let headers = [headers, &[("x-amz-date", self.signer.date())]].concat();
        let authorization = self.signer.authorization(Signable {
            method: "POST",
            target: "/",
            headers: &[&headers[..], &[("host", HOST)]].concat(),
            body: body.as_bytes(),
        });

        let mut request = Request::plain(kind, "POST /", 200);
        for (name, value) in headers {
            request = request.header(name, value);
        }
        request.header("authorization", &authorization).body(body)
    }
}

/// Attempts a batch. One whose entries fail gets a 200 too, but would have cost the nodes little.
pub async fn attempt_batch(session: &mut Session<'_>, batch: &Request) -> Result<()> {
    if let Some(reply) = session.attempt(batch).await {
        ensure!(
            !reply.text.contains("SenderFault"),
            "an entry of a batch failed: {:.300}",
            reply.text
        );
    }
    Ok(())
}
