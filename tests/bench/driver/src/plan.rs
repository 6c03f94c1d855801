//! What to run, as `tests/bench/driver.py` sends it.

use serde::Deserialize;

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Nats,
    Amqp,
}

/// Which nodes the clients connect to.
#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Placement {
    All,
    Leader,
    Follower,
}

#[derive(Deserialize)]
pub struct Plan {
    pub protocol: Protocol,
    /// One for each node, on 127.0.0.1.
    pub ports: Vec<u16>,
    pub at: Placement,
    pub producers: usize,
    pub consumers: usize,
    pub batch: usize,
    pub body_size: usize,
    pub max_backlog: usize,
    pub seconds: f64,
}
