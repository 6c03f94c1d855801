//! REST's reads of what only SQS can make: messages in flight, typed attributes and long bodies.

use serde_json::{Value, json};

use crate::support::*;

async fn browse(rest: &Caller, query: &str) -> Value {
    let request = format!("GET /v2/queues/q/browse?{query}");
    rest.call(request).await.is(200).json()
}

#[tokio::test]
async fn a_message_in_flight_is_claimed_and_an_operator_can_delete_it() {
    let node = open_node(&[]).await;
    let rest = Caller::of(&node);
    let settings = json!({"VisibilityTimeout": "600"});
    let queue = Sqs::open(&node).create("q", settings).await;
    let attributes = json!({"MessageAttributes": {
        "count": {"DataType": "Number", "StringValue": "7"},
        "note": {"DataType": "String", "StringValue": "x"},
    }});
    queue.send_with("taken", attributes).await;
    queue.receive_one().await;
    queue.send_with("later", json!({"DelaySeconds": 600})).await;

    let claimed = browse(&rest, "state=claimed").await["messages"].take();
    assert_eq!(claimed.as_array().unwrap().len(), 1);
    let message = &claimed[0];
    assert_eq!(message["state"], "claimed");
    assert_eq!(message["in_flight"], true);
    assert_eq!(message["attributes"], json!({"count": "7", "note": "x"}));
    assert_eq!(message["attribute_types"], json!({"count": "Number"}));
    let delayed = browse(&rest, "state=delayed").await["messages"].take();
    assert_eq!(delayed.as_array().unwrap().len(), 1);
    assert_eq!(delayed[0]["body"], "later");

    let delete = format!("DELETE /v2/queues/q/browse/{}", text(&message["id"]));
    rest.call(delete).await.is(204);
    assert_eq!(browse(&rest, "state=claimed").await["messages"], json!([]));
}

#[tokio::test]
async fn long_messages_come_in_bounded_replies_and_none_is_left_out() {
    let node = open_node(&[]).await;
    let rest = Caller::of(&node);
    let queue = Sqs::open(&node).create("q", json!({})).await;
    // Each has 2 MiB as a JSON string.
    let body = "\"".repeat(1 << 20);
    for _ in 0..5 {
        queue.send(&body).await;
    }

    let first = browse(&rest, "limit=1000").await;
    let next = format!("GET {}", text(&first["links"][0]["href"]));
    let second = rest.call(next).await.is(200).json();
    let ids_of = |page: &Value| -> Vec<String> {
        let messages = page["messages"].as_array().unwrap().iter();
        messages.map(|one| text(&one["id"]).to_owned()).collect()
    };
    let ids = [ids_of(&first), ids_of(&second)].concat();
    assert_eq!((ids_of(&first).len(), ids.len()), (4, 5));

    let get =
        |ids: &[String]| rest.call(format!("GET /v2/queues/q/messages?ids={}", ids.join(",")));
    let refusal = get(&ids).await.is(400).text();
    assert!(refusal.contains(&ids[4]), "{refusal}");
    assert_eq!(ids_of(&get(&ids[..4]).await.is(200).json()), ids[..4]);
}
