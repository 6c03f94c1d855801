//! ListQueues and ListDeadLetterSourceQueues.

use futures::{StreamExt, stream};

use super::*;

fn names(urls: &Value) -> Vec<String> {
    let urls = urls.as_array().map_or(&[][..], Vec::as_slice);
    let name_in = |url| text(url).rsplit('/').next().unwrap().to_owned();
    urls.iter().map(name_in).collect()
}

/// Follows the tokens to the end.
async fn pages(sqs: &Sqs, action: &str, list: &str, mut input: Value) -> Vec<Vec<String>> {
    let mut pages = Vec::new();
    loop {
        let output = sqs.call(action, input.clone()).await.ok();
        pages.push(names(&output[list]));
        match output.get("NextToken") {
            Some(token) => input["NextToken"] = token.clone(),
            None => return pages,
        }
    }
}

#[tokio::test]
async fn queues_are_listed_by_name_with_a_prefix_and_in_pages() {
    let node = open_node(&[]).await;
    let both = Sqs::open(&node).both();
    for sqs in &both {
        assert_eq!(sqs.call("ListQueues", json!({})).await.ok(), json!({}));
    }
    for name in ["b", "ab", "a", "B", "a-1", "ac.fifo"] {
        both[0].create(name, json!({})).await;
    }

    for sqs in both {
        let list = async |input| pages(&sqs, "ListQueues", "QueueUrls", input).await;
        let all = ["B", "a", "a-1", "ab", "ac.fifo", "b"];
        assert_eq!(list(json!({})).await, [all]);
        assert_eq!(list(json!({"QueueNamePrefix": ""})).await, [all]);
        assert_eq!(list(json!({"QueueNamePrefix": "B"})).await, [["B"]]);
        assert_eq!(list(json!({"MaxResults": 6})).await, [all]);
        assert_eq!(list(json!({"MaxResults": 4})).await, [&all[..4], &all[4..]]);
        let input = json!({"QueueNamePrefix": "a", "MaxResults": 2});
        assert_eq!(list(input).await, [["a", "a-1"], ["ab", "ac.fifo"]]);

        for prefix in ["c", "a\0", "é", &"a".repeat(70_000)] {
            let input = json!({"QueueNamePrefix": prefix});
            assert_eq!(sqs.call("ListQueues", input).await.ok(), json!({}));
        }
        for (parameter, value) in [
            ("MaxResults", json!(0)),
            ("MaxResults", json!(1001)),
            ("NextToken", json!("not a token")),
            ("NextToken", json!("AAAA")),
        ] {
            let refusal = sqs.call("ListQueues", json!({parameter: value})).await;
            refusal.fails(INVALID).naming(&[parameter]);
        }
    }
}

#[tokio::test]
async fn a_queue_of_rest_is_a_source_too_but_never_its_own() {
    let node = open_node(&[]).await;
    let rest = Caller::of(&node);
    let metadata = json!({"_dead_letter_queue": "dead", "_max_claim_count": 2});
    for name in ["dead", "jobs.v2"] {
        let request = format!("PUT /v2/queues/{name}");
        rest.send(request, &metadata).await.is(201);
    }

    for sqs in Sqs::open(&node).both() {
        let input = json!({"QueueUrl": "dead"});
        let output = sqs.call("ListDeadLetterSourceQueues", input).await.ok();
        assert_eq!(names(&output["queueUrls"]), ["jobs.v2"]);
    }
}

#[tokio::test]
async fn a_page_has_1000_queues_and_sources_are_found_however_far_apart() {
    let node = open_node(&[]).await;
    let sqs = Sqs::open(&node);
    let dead = sqs.create("z-dead", json!({})).await;
    let other = sqs.create("z-other", json!({})).await;
    let all = Vec::from_iter((0..1001).map(|number| format!("q{number:04}")));
    let create = |name| sqs.create(name, json!({}));
    let made = stream::iter(all.iter().map(String::as_str)).map(create);
    let queues: Vec<Queue> = made.buffered(32).collect().await;

    for (index, target) in [(0, &dead), (1, &other), (255, &dead), (1000, &dead)] {
        let attributes = json!({"RedrivePolicy": target.redrive_policy(1).await});
        queues[index].set_attributes(attributes).await;
    }

    for sqs in sqs.both() {
        let list = async |input| pages(&sqs, "ListQueues", "QueueUrls", input).await;
        assert_eq!(list(json!({})).await, [&all[..1000]]);
        let input = json!({"QueueNamePrefix": "q", "MaxResults": 1000});
        assert_eq!(list(input).await, [&all[..1000], &all[1000..]]);

        let action = "ListDeadLetterSourceQueues";
        let sources = async |input| pages(&sqs, action, "queueUrls", input).await;
        let expected = ["q0000", "q0255", "q1000"];
        assert_eq!(sources(json!({"QueueUrl": dead.url})).await, [expected]);
        let input = json!({"QueueUrl": dead.url, "MaxResults": 2});
        assert_eq!(sources(input).await, [&expected[..2], &expected[2..]]);

        let plain = queues[2].through(&sqs);
        assert_eq!(plain.call(action, json!({})).await.ok(), json!({}));
        let refusal = plain.call(action, json!({"MaxResults": 1001})).await;
        refusal.fails(INVALID).naming(&["MaxResults"]);
    }

    queues[0].set_attributes(json!({"RedrivePolicy": ""})).await;
    queues[255].call("DeleteQueue", json!({})).await.ok();
    let output = dead
        .call("ListDeadLetterSourceQueues", json!({}))
        .await
        .ok();
    assert_eq!(output, json!({"queueUrls": [queues[1000].url]}));
}
