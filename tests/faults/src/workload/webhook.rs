//! A receiver of notifications. It listens in the suite's own network namespace.

use std::sync::Arc;

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::rig::hosts::SUITE_IP;

pub struct Webhook {
    pub url: String,
    /// Ends with this.
    _listening: JoinSet<()>,
}

impl Webhook {
    /// Answers 200 to a notification that it `accepts`, and 503 to any other.
    pub async fn start(
        accepts: impl Fn(Value) -> bool + Send + Sync + 'static,
    ) -> anyhow::Result<Self> {
        let listener = TcpListener::bind((SUITE_IP, 0)).await?;
        let url = format!("http://{}/", listener.local_addr()?);
        let accepts = Arc::new(accepts);
        let mut listening = JoinSet::new();
        listening.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(BufReader::new(stream), accepts.clone()));
            }
        });
        Ok(Self {
            url,
            _listening: listening,
        })
    }
}

async fn serve(
    mut stream: BufReader<TcpStream>,
    accepts: Arc<impl Fn(Value) -> bool>,
) -> Option<()> {
    loop {
        let notification =
            serde_json::from_slice(&read_body(&mut stream).await?).unwrap_or_default();
        let status = if accepts(notification) {
            "200 OK"
        } else {
            "503 Service Unavailable"
        };
        stream
            .write_all(format!("HTTP/1.1 {status}\r\ncontent-length: 0\r\n\r\n").as_bytes())
            .await
            .ok()?;
    }
}

/// `None` if the connection ends first.
async fn read_body(stream: &mut BufReader<TcpStream>) -> Option<Vec<u8>> {
    let mut line = String::new();
    let mut body = Vec::new();
    while line != "\r\n" {
        line.clear();
        stream
            .read_line(&mut line)
            .await
            .ok()
            .filter(|&length| length > 0)?;
        if let Some(length) = line.to_lowercase().strip_prefix("content-length:") {
            body.resize(length.trim().parse().ok()?, 0);
        }
    }
    stream.read_exact(&mut body).await.ok()?;
    Some(body)
}
