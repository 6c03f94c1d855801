//! Puts the load of `quorate bench` on JetStream or RabbitMQ. Its one argument is a [`Plan`] in
//! JSON.

mod jetstream;
mod load;
mod rabbitmq;

use anyhow::Context;
use serde::Deserialize;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Protocol {
    Nats,
    Amqp,
}

/// Which nodes the clients connect to.
#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Placement {
    All,
    Leader,
    Follower,
}

#[derive(Deserialize)]
struct Plan {
    protocol: Protocol,
    /// One for each node, on 127.0.0.1.
    ports: Vec<u16>,
    at: Placement,
    producers: usize,
    consumers: usize,
    batch: usize,
    body_size: usize,
    max_backlog: usize,
    seconds: f64,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let plan: Plan = serde_json::from_str(
        &std::env::args()
            .nth(1)
            .context("usage: bench-driver PLAN")?,
    )?;
    let name = format!("bench-{:08x}", fastrand::u32(..));
    let report = match plan.protocol {
        Protocol::Nats => {
            load::run(
                jetstream::WorkQueue::create(&plan.ports, name).await?,
                &plan,
            )
            .await?
        }
        Protocol::Amqp => {
            load::run(
                rabbitmq::QuorumQueue::create(&plan.ports, name).await?,
                &plan,
            )
            .await?
        }
    };
    println!("{report}");
    Ok(())
}
