//! Passes peers' connections on to a node, late if asked to. Not every kernel has netem.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use crate::history::NodeId;

const CHUNK_BYTES: usize = 64 << 10;
const CHUNKS_IN_FLIGHT_MAX: usize = 256;

/// By sender.
pub type Delays = Mutex<BTreeMap<NodeId, Duration>>;

pub async fn start(node: NodeId, listen: &str, forward_to: String, delays: Arc<Delays>) -> io::Result<()> {
    let listener = TcpListener::bind(listen).await?;
    tokio::spawn(async move {
        while let Ok((stream, SocketAddr::V4(address))) = listener.accept().await {
            let caller = address.ip().octets()[2];
            tokio::spawn(connect(stream, caller, node, forward_to.clone(), delays.clone()));
        }
    });
    Ok(())
}

async fn connect(
    mut near: TcpStream,
    caller: NodeId,
    callee: NodeId,
    to: String,
    delays: Arc<Delays>,
) -> io::Result<()> {
    let mut far = TcpStream::connect(to).await?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
    tokio::try_join!(carry(from_near, to_far, caller, &delays), carry(from_far, to_near, callee, &delays)).map(drop)
}

async fn carry(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, sender: NodeId, delays: &Delays) -> io::Result<()> {
    let (queue, mut in_flight) = mpsc::channel(CHUNKS_IN_FLIGHT_MAX);
    let receive = async move {
        let mut buffer = vec![0; CHUNK_BYTES];
        // What a node sent before it died is still delivered, as on a wire.
        while let Ok(length @ 1..) = from.read(&mut buffer).await {
            let due = delays.lock().get(&sender).map(|delay| Instant::now() + *delay);
            queue.send((due, buffer[..length].to_vec())).await.map_err(io::Error::other)?;
        }
        Ok(())
    };
    let deliver = async {
        while let Some((due, chunk)) = in_flight.recv().await {
            if let Some(due) = due {
                sleep_until(due).await;
            }
            to.write_all(&chunk).await?;
        }
        to.shutdown().await
    };
    tokio::try_join!(receive, deliver).map(drop)
}
