//! A JetStream work-queue stream with a durable pull consumer, both replicated to every node.

use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use async_nats::jetstream::consumer::{AckPolicy, pull};
use async_nats::jetstream::{self, Context, stream};
use async_nats::{Client, ConnectOptions, HeaderMap, StatusCode, Subject, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use serde_json::json;

use crate::load::{Consumer, Producer, Queue};

const CONSUMER: &str = "workers";
const REPLY_TIMEOUT: Duration = Duration::from_secs(20);
const PULL_TIME: Duration = Duration::from_secs(1);

pub struct WorkQueue {
    context: Context,
    name: String,
    leader: u16,
}

pub struct Publisher {
    context: Context,
    subject: Subject,
}

/// Keeps one inbox for all its pulls. The library's `fetch` and `double_ack` subscribe anew at each
/// call, and every node has to hear of that.
pub struct Puller {
    client: Client,
    batch: usize,
    pull_subject: Subject,
    pull: Bytes,
    inbox: Subject,
    deliveries: Subscriber,
}

async fn connect(port: u16) -> Result<Client> {
    let options = ConnectOptions::new()
        .ignore_discovered_servers()
        .request_timeout(Some(REPLY_TIMEOUT));
    Ok(options.connect(format!("127.0.0.1:{port}")).await?)
}

async fn context(port: u16) -> Result<Context> {
    let mut context = jetstream::new(connect(port).await?);
    context.set_timeout(REPLY_TIMEOUT);
    Ok(context)
}

/// A node may not have heard of a new stream yet. The stream answers this probe with a refusal, and
/// stores nothing.
async fn wait_for_stream(client: Client, subject: &Subject) {
    let mut headers = HeaderMap::new();
    headers.insert("Nats-Expected-Stream", "another");
    while client
        .request_with_headers(subject.clone(), headers.clone(), Bytes::new())
        .await
        .is_err()
    {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

impl WorkQueue {
    pub async fn create(ports: &[u16], name: String) -> Result<Self> {
        let context = context(ports[0]).await?;
        let mut stream = context
            .create_stream(stream::Config {
                name: name.clone(),
                retention: stream::RetentionPolicy::WorkQueue,
                storage: stream::StorageType::File,
                num_replicas: ports.len(),
                ..Default::default()
            })
            .await?;
        stream
            .create_consumer(pull::Config {
                durable_name: Some(CONSUMER.into()),
                ack_policy: AckPolicy::Explicit,
                ack_wait: Duration::from_secs(60),
                ..Default::default()
            })
            .await?;

        let cluster = stream.info().await?.cluster.as_ref();
        let leader = cluster.and_then(|cluster| cluster.leader.as_deref());
        // `jetstream.py` names each server after its port.
        let leader = leader.context("the stream has no leader")?.parse()?;
        Ok(Self {
            context,
            name,
            leader,
        })
    }
}

impl Queue for WorkQueue {
    type Producer = Publisher;
    type Consumer = Puller;

    fn leader(&self) -> u16 {
        self.leader
    }

    async fn producer(&self, port: u16) -> Result<Publisher> {
        let context = context(port).await?;
        let subject = Subject::from(self.name.clone());
        let heard =
            tokio::time::timeout(REPLY_TIMEOUT, wait_for_stream(context.client(), &subject)).await;
        heard.context("a node did not hear of the stream")?;
        Ok(Publisher { context, subject })
    }

    async fn consumer(&self, port: u16, batch: usize) -> Result<Puller> {
        let client = connect(port).await?;
        let inbox = Subject::from(client.new_inbox());
        Ok(Puller {
            batch,
            pull_subject: format!("$JS.API.CONSUMER.MSG.NEXT.{}.{CONSUMER}", self.name).into(),
            pull: json!({"batch": batch, "expires": PULL_TIME.as_nanos() as u64})
                .to_string()
                .into(),
            deliveries: client.subscribe(inbox.clone()).await?,
            inbox,
            client,
        })
    }

    async fn depth(&self) -> Result<usize> {
        let stream = self.context.get_stream(&self.name).await?;
        Ok(stream.cached_info().state.messages as usize)
    }

    async fn delete(self) -> Result<()> {
        self.context.delete_stream(&self.name).await?;
        Ok(())
    }
}

impl Producer for Publisher {
    async fn post(&mut self, bodies: Vec<Bytes>) -> Result<()> {
        let mut acknowledgements = Vec::with_capacity(bodies.len());
        for body in bodies {
            acknowledgements.push(self.context.publish(self.subject.clone(), body).await?);
        }
        for acknowledgement in acknowledgements {
            acknowledgement.await?;
        }
        Ok(())
    }
}

impl Consumer for Puller {
    async fn take(&mut self) -> Result<usize> {
        self.client
            .publish_with_reply(
                self.pull_subject.clone(),
                self.inbox.clone(),
                self.pull.clone(),
            )
            .await?;

        let mut held = Vec::with_capacity(self.batch);
        while held.len() < self.batch {
            let delivery = tokio::time::timeout(REPLY_TIMEOUT, self.deliveries.next()).await;
            let message = delivery
                .context("a pull got no answer")?
                .context("the connection closed")?;
            match message.status {
                None => held.push(message.reply.context("a delivery cannot be acknowledged")?),
                // A node may not have heard of a new consumer yet.
                Some(StatusCode::TIMEOUT | StatusCode::NO_RESPONDERS) => break,
                Some(status) => bail!(
                    "a pull got {status} {}",
                    message.description.unwrap_or_default()
                ),
            }
        }
        let count = held.len();

        // The server takes one connection's acks in order, so confirming the last is enough.
        if let Some(last) = held.pop() {
            for subject in held {
                self.client.publish(subject, Bytes::new()).await?;
            }
            self.client.request(last, Bytes::new()).await?;
        }
        Ok(count)
    }
}
