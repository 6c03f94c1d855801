//! Requests whose bodies do not come.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

/// Sends the head of a SendMessage, and returns once the node has made room for its body.
async fn stall(sqs: &Sqs, body_bytes: usize) -> TcpStream {
    const GO_ON: &str = "HTTP/1.1 100 Continue\r\n\r\n";
    let request = sqs.request("SendMessage", json!({})).signed(&sqs.signer());
    let request = request.header("expect", "100-continue");
    let mut stream = request.send_head(body_bytes).await;

    let mut interim = [0; GO_ON.len()];
    stream.read_exact(&mut interim).await.unwrap();
    assert_eq!(String::from_utf8_lossy(&interim), GO_ON);
    stream
}

async fn assert_unavailable(mut stream: TcpStream, cause: &str) {
    let mut reply = String::new();
    stream.read_to_string(&mut reply).await.unwrap();
    assert!(reply.starts_with("HTTP/1.1 503"), "{reply}");
    assert!(reply.contains(cause), "{reply}");
}

#[tokio::test]
async fn a_send_whose_body_stalls_or_breaks_off_may_be_tried_again() {
    let node = open_node(&["--client-timeout", "2"]).await;
    for sqs in Sqs::open(&node).both() {
        assert_unavailable(stall(&sqs, 100).await, "did not arrive").await;

        let mut broken = stall(&sqs, 100).await;
        broken.shutdown().await.unwrap();
        assert_unavailable(broken, "could not be read").await;
    }
}

#[tokio::test]
async fn the_id_of_a_key_is_not_enough_to_hold_up_its_project() {
    let node = closed_node(&["--max-buffered-bytes", "1048576", "--client-timeout", "600"]).await;
    let owner = Sqs::with_role(&node, "shop", "full").await;
    let queue = owner.create("jobs", json!({})).await;

    // Its signature is of another body, and so is wrong. It takes all that a project may have.
    let stalled = stall(&owner, 700_000).await;

    queue.send(&"x".repeat(20_000)).await;
    assert_unavailable(stalled, "slow to arrive").await;
}
