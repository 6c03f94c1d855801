//! A RabbitMQ quorum queue on every node, with publisher confirms.

use std::collections::BTreeSet;
use std::time::Duration;

use amqprs::callbacks::ChannelCallback;
use amqprs::channel::{
    BasicAckArguments, BasicConsumeArguments, BasicPublishArguments, BasicQosArguments, Channel,
    ConfirmSelectArguments, ConsumerMessage, QueueDeclareArguments, QueueDeleteArguments,
};
use amqprs::connection::{Connection, OpenConnectionArguments};
use amqprs::error::Error;
use amqprs::{Ack, BasicProperties, Cancel, CloseChannel, FieldTable, Nack, Return};
use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::time::timeout;

use crate::load::{Consumer, Producer, Queue};

const REPLY_TIMEOUT: Duration = Duration::from_secs(20);

/// A connection with one channel.
struct Session {
    channel: Channel,
    /// Dropping it would close the channel.
    _connection: Connection,
}

pub struct QuorumQueue {
    session: Session,
    name: String,
    leader: u16,
}

pub struct Publisher {
    session: Session,
    route: BasicPublishArguments,
    last_tag: u64,
    confirms: UnboundedReceiver<Result<Ack>>,
}

pub struct Subscriber {
    session: Session,
    batch: usize,
    deliveries: UnboundedReceiver<ConsumerMessage>,
}

struct Confirms(UnboundedSender<Result<Ack>>);

impl Session {
    async fn open(port: u16) -> Result<Self> {
        let arguments = OpenConnectionArguments::new("127.0.0.1", port, "guest", "guest");
        let connection = Connection::open(&arguments).await?;
        Ok(Self {
            channel: connection.open_channel(None).await?,
            _connection: connection,
        })
    }
}

impl QuorumQueue {
    pub async fn create(ports: &[u16], name: String) -> Result<Self> {
        let session = Session::open(ports[0]).await?;
        let mut table = FieldTable::new();
        // The node that declares the queue leads it. By default it has three replicas.
        for (key, value) in [
            ("x-queue-type", "quorum"),
            ("x-queue-leader-locator", "client-local"),
        ] {
            table.insert(key.try_into()?, value.into());
        }
        let declaration = QueueDeclareArguments::new(&name)
            .durable(true)
            .arguments(table)
            .finish();
        session.channel.queue_declare(declaration).await?;
        Ok(Self {
            session,
            name,
            leader: ports[0],
        })
    }
}

impl Queue for QuorumQueue {
    type Producer = Publisher;
    type Consumer = Subscriber;

    fn leader(&self) -> u16 {
        self.leader
    }

    async fn producer(&self, port: u16) -> Result<Publisher> {
        let session = Session::open(port).await?;
        let (sender, confirms) = unbounded_channel();
        session.channel.register_callback(Confirms(sender)).await?;
        session
            .channel
            .confirm_select(ConfirmSelectArguments::default())
            .await?;
        Ok(Publisher {
            session,
            route: BasicPublishArguments::new("", &self.name),
            last_tag: 0,
            confirms,
        })
    }

    async fn consumer(&self, port: u16, batch: usize) -> Result<Subscriber> {
        let session = Session::open(port).await?;
        session
            .channel
            .basic_qos(BasicQosArguments::new(0, batch.try_into()?, false))
            .await?;

        let (_, deliveries) = session
            .channel
            .basic_consume_rx(BasicConsumeArguments::new(&self.name, ""))
            .await?;
        Ok(Subscriber {
            session,
            batch,
            deliveries,
        })
    }

    async fn depth(&self) -> Result<usize> {
        let declared = self.session.channel.queue_declare(
            QueueDeclareArguments::new(&self.name)
                .passive(true)
                .finish(),
        );
        Ok(declared.await?.context("the queue is gone")?.1 as usize)
    }

    async fn delete(self) -> Result<()> {
        self.session
            .channel
            .queue_delete(QueueDeleteArguments::new(&self.name))
            .await?;
        Ok(())
    }
}

impl Producer for Publisher {
    async fn post(&mut self, bodies: Vec<Bytes>) -> Result<()> {
        let mut unconfirmed = BTreeSet::new();
        for body in bodies {
            let properties = BasicProperties::default().with_persistence(true).finish();
            self.session
                .channel
                .basic_publish(properties, body.into(), self.route.clone())
                .await?;
            self.last_tag += 1;
            unconfirmed.insert(self.last_tag);
        }
        while !unconfirmed.is_empty() {
            let confirm = timeout(REPLY_TIMEOUT, self.confirms.recv())
                .await
                .context("a publish got no confirm")?;
            let ack = confirm.context("the connection closed")??;
            unconfirmed.retain(|&tag| {
                if ack.mutiple() {
                    tag > ack.delivery_tag()
                } else {
                    tag != ack.delivery_tag()
                }
            });
        }
        Ok(())
    }
}

impl Consumer for Subscriber {
    /// AMQP does not confirm an ack. But the prefetch limit withholds the next batch until the
    /// server has it, so the count is ahead by one batch at most.
    async fn take(&mut self) -> Result<usize> {
        let mut last_tag = 0;
        for _ in 0..self.batch {
            let message = self
                .deliveries
                .recv()
                .await
                .context("the connection closed")?;
            last_tag = message
                .deliver
                .context("a delivery has no tag")?
                .delivery_tag();
        }
        self.session
            .channel
            .basic_ack(BasicAckArguments::new(last_tag, self.batch > 1))
            .await?;
        Ok(self.batch)
    }
}

#[async_trait::async_trait]
impl ChannelCallback for Confirms {
    async fn publish_ack(&mut self, _: &Channel, ack: Ack) {
        self.0.send(Ok(ack)).ok();
    }

    async fn publish_nack(&mut self, _: &Channel, _: Nack) {
        self.0.send(Err(anyhow!("a publish was refused"))).ok();
    }

    async fn close(&mut self, _: &Channel, reason: CloseChannel) -> Result<(), Error> {
        self.0
            .send(Err(anyhow!("the channel was closed: {reason}")))
            .ok();
        Ok(())
    }

    async fn cancel(&mut self, _: &Channel, _: Cancel) -> Result<(), Error> {
        Ok(())
    }

    async fn flow(&mut self, _: &Channel, active: bool) -> Result<bool, Error> {
        Ok(active)
    }

    async fn publish_return(&mut self, _: &Channel, _: Return, _: BasicProperties, _: Vec<u8>) {}
}
