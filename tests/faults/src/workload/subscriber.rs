//! The webhook that the nodes notify. It listens in the suite's own network namespace.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use super::api::token_of;
use crate::history::{Event, History, Op, Outcome, Token};
use crate::rig::network::SUITE_IP;

/// One message in this many is turned away once, so that retries meet the faults too.
const TURN_AWAY_EVERY: Token = 8;

pub struct Subscriber {
    pub url: String,
    /// Ends with this.
    _listening: JoinSet<()>,
}

impl Subscriber {
    pub async fn start(history: Arc<History>) -> anyhow::Result<Self> {
        let listener = TcpListener::bind((SUITE_IP, 0)).await?;
        let (url, mut listening) = (format!("http://{}/", listener.local_addr()?), JoinSet::new());
        listening.spawn(async move {
            let seen = Arc::default();
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(BufReader::new(stream), history.clone(), Arc::clone(&seen)));
            }
        });
        Ok(Self { url, _listening: listening })
    }
}

async fn serve(
    mut stream: BufReader<TcpStream>,
    history: Arc<History>,
    seen: Arc<Mutex<HashSet<Token>>>,
) -> Option<()> {
    loop {
        let notification: Value = serde_json::from_slice(&read_body(&mut stream).await?).unwrap_or_default();
        let token = token_of(notification["body"].clone());
        let (status, outcome) = match token {
            Some(token) if token % TURN_AWAY_EVERY == 0 && seen.lock().insert(token) => {
                ("503 Service Unavailable", Outcome::Unavailable("turned away".into()))
            }
            _ => ("200 OK", Outcome::Done),
        };
        let (now, queue) = (history.now(), notification["queue_name"].as_str().unwrap_or_default().to_owned());
        history.record(Event { start: now, end: now, node: 0, queue, key: None, op: Op::Notify { token }, outcome });
        stream.write_all(format!("HTTP/1.1 {status}\r\ncontent-length: 0\r\n\r\n").as_bytes()).await.ok()?;
    }
}

/// `None` if the connection ends first.
async fn read_body(stream: &mut BufReader<TcpStream>) -> Option<Vec<u8>> {
    let (mut line, mut body) = (String::new(), Vec::new());
    while line != "\r\n" {
        line.clear();
        stream.read_line(&mut line).await.ok().filter(|&length| length > 0)?;
        if let Some(length) = line.to_lowercase().strip_prefix("content-length:") {
            body.resize(length.trim().parse().ok()?, 0);
        }
    }
    stream.read_exact(&mut body).await.ok()?;
    Some(body)
}
