//! Puts the load of `quorate bench` on JetStream or RabbitMQ, each through a native client. Its one
//! argument is a [`Plan`] in JSON, and it prints a report in JSON.
//!
//! `plan.rs` is that argument. `load.rs` runs producers and consumers against any `Queue`, which
//! `jetstream.rs` and `rabbitmq.rs` implement.

mod jetstream;
mod load;
mod plan;
mod rabbitmq;

use anyhow::Context;

use crate::plan::{Plan, Protocol};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let argument = std::env::args().nth(1);
    let plan: Plan = serde_json::from_str(&argument.context("usage: bench-driver PLAN")?)?;
    let name = format!("bench-{:08x}", fastrand::u32(..));

    let report = match plan.protocol {
        Protocol::Nats => {
            let queue = jetstream::WorkQueue::create(&plan.ports, name).await?;
            load::run(queue, &plan).await?
        }
        Protocol::Amqp => {
            let queue = rabbitmq::QuorumQueue::create(&plan.ports, name).await?;
            load::run(queue, &plan).await?
        }
    };
    println!("{report}");
    Ok(())
}
