//! Passes peers' connections on to a node, late if asked to. Not every kernel has netem.

use std::collections::BTreeMap;
use std::future::pending;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep, sleep_until};

use super::hosts::HOSTS;
use crate::history::NodeId;

const CHUNK_BYTES: usize = 64 << 10;
const CHUNKS_IN_FLIGHT_MAX: usize = 256;
/// Time for a node to act on the last data of a connection that was reset at its other end.
const CLOSE_DELAY_AFTER_RESET: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Conditions {
    /// By sender.
    pub delays: Mutex<BTreeMap<NodeId, Duration>>,
    /// By caller.
    pub resets: [Notify; *HOSTS.end() as usize + 1],
}

pub async fn start(
    node: NodeId,
    listen: &str,
    forward_to: String,
    conditions: Arc<Conditions>,
) -> io::Result<()> {
    let listener = TcpListener::bind(listen).await?;
    tokio::spawn(async move {
        while let Ok((stream, SocketAddr::V4(address))) = listener.accept().await {
            // Host N has the address 10.77.N.2.
            let caller = address.ip().octets()[2];
            tokio::spawn(connect(
                stream,
                caller,
                node,
                forward_to.clone(),
                conditions.clone(),
            ));
        }
    });
    Ok(())
}

async fn connect(
    near: TcpStream,
    caller: NodeId,
    callee: NodeId,
    to: String,
    conditions: Arc<Conditions>,
) -> io::Result<()> {
    let far = TcpStream::connect(to).await?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let (from_near, to_near) = near.into_split();
    let (from_far, to_far) = far.into_split();

    let reset = &conditions.resets[usize::from(caller)];
    let answers = async {
        tokio::select! {
            result = forward(from_far, to_near, callee, &conditions, pending()) => result,
            () = reset.notified() => Ok(()),
        }
    };
    let calls = forward(from_near, to_far, caller, &conditions, reset.notified());
    tokio::try_join!(calls, answers).map(drop)
}

/// What was sent before a reset, or before the sender died, is still delivered, as on a wire.
async fn forward(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    sender: NodeId,
    conditions: &Conditions,
    reset: impl Future<Output = ()>,
) -> io::Result<()> {
    let (queue, mut in_flight) = mpsc::channel(CHUNKS_IN_FLIGHT_MAX);
    let receive = async move {
        let mut buffer = vec![0; CHUNK_BYTES];
        while let Ok(length @ 1..) = from.read(&mut buffer).await {
            let delay = conditions.delays.lock().get(&sender).copied();
            let due = delay.map(|delay| Instant::now() + delay);
            queue
                .send((due, buffer[..length].to_vec()))
                .await
                .map_err(io::Error::other)?;
        }
        Ok(())
    };
    let receive_until_reset = async {
        tokio::select! {
            result = receive => result.map(|()| false),
            () = reset => Ok(true),
        }
    };
    let deliver = async {
        while let Some((due, chunk)) = in_flight.recv().await {
            if let Some(due) = due {
                sleep_until(due).await;
            }
            to.write_all(&chunk).await?;
        }
        Ok::<_, io::Error>(())
    };

    let (was_reset, ()) = tokio::try_join!(receive_until_reset, deliver)?;
    if was_reset {
        sleep(CLOSE_DELAY_AFTER_RESET).await;
    }
    to.shutdown().await
}
