//! Nodes that are far apart.

use std::time::Duration;

use quorate_harness::{Cluster, Port, eventually, peer_list};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

use crate::queue::*;

const ROUND_TRIP: Duration = Duration::from_millis(170);

async fn relay(listener: TcpListener, to: String) {
    loop {
        let (caller, _) = listener.accept().await.unwrap();
        let to = to.clone();
        tokio::spawn(async move {
            // What the handshakes of TCP and TLS would take.
            sleep(2 * ROUND_TRIP).await;
            let Ok(callee) = TcpStream::connect(to).await else {
                return;
            };
            let [(from_caller, to_caller), (from_callee, to_callee)] =
                [caller, callee].map(|stream| {
                    stream.set_nodelay(true).ok();
                    stream.into_split()
                });
            tokio::join!(delay(from_caller, to_callee), delay(from_callee, to_caller));
        });
    }
}

async fn delay(mut from: OwnedReadHalf, mut to: OwnedWriteHalf) {
    let (sent, mut on_the_way) = mpsc::channel(1024);
    let read = async move {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer).await
            && sent
                .send((Instant::now() + ROUND_TRIP / 2, buffer[..length].to_vec()))
                .await
                .is_ok()
        {}
    };
    let write = async move {
        while let Some((arrival, bytes)) = on_the_way.recv().await {
            sleep_until(arrival).await;
            if to.write_all(&bytes).await.is_err() {
                return;
            }
        }
    };
    tokio::join!(read, write);
}

#[tokio::test]
async fn nodes_170_ms_apart_keep_their_leader_and_replace_it_with_the_default_election_timeout() {
    let mut cluster = Cluster::new(3, &[]);
    let relays = [(); 3].map(|()| Port::reserve());
    let peers = peer_list((1..).zip(relays.iter().map(Port::address)));
    for (node, port) in cluster.iter_mut().zip(&relays) {
        tokio::spawn(relay(
            TcpListener::bind(port.address()).await.unwrap(),
            node.peer.address(),
        ));
        node.flags.clear();
        node.add_flags(&["--request-timeout-ms", "18000"]);
        node.add_flags(&["--peer-listen", &node.peer.address(), "--peers", &peers]);
    }
    cluster.start_all().await;
    post_numbers(&mut cluster[0].client(), 0..10).await;

    // A starved machine may cause an election now and then, but not one every two seconds.
    eventually("a term lasts", async || {
        let term = cluster[0].status().await["term"].clone();
        sleep(Duration::from_secs(3)).await;
        for node in cluster.iter() {
            node.is_ready().await.then_some(())?;
            assert_eq!(stats(&mut node.client()).await["total"], 10);
        }
        (cluster[0].status().await["term"] == term).then_some(())
    })
    .await;

    let dead = cluster.leader().await;
    cluster[dead].kill();
    assert_eq!(
        drain(&mut cluster[(dead + 1) % 3].client()).await,
        numbers(0..10)
    );
}
