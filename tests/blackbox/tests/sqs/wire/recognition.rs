//! Which requests are SQS's, what an open node asks of them, and the switch that turns SQS off.

use super::*;

#[tokio::test]
async fn a_signature_a_target_or_an_action_makes_a_request_one_of_sqs() {
    let node = open_node(&[]).await;
    let [in_json, in_query] = Sqs::open(&node).both();
    let unsigned = async |request: Raw| request.send().await.fails("MissingAuthenticationToken");

    let signed = in_query.bare_request("GET", "/v2/queues", "");
    in_query.send(signed).await.fails("MissingAction");
    let with_target = in_json.request("ListQueues", json!({}));
    unsigned(with_target.target("/v2/queues")).await;

    for path in ["/", "/000000000000/jobs", "/123456789012/jobs.fifo/"] {
        unsigned(in_query.request("ListQueues", json!({})).target(path)).await;
        let in_url = format!("{path}?Action=ListQueues");
        unsigned(in_query.bare_request("GET", &in_url, "")).await;
    }
}

#[tokio::test]
async fn rest_answers_the_same_whether_sqs_is_on_or_off() {
    let nodes = [open_node(&[]).await, open_node(&["--no-sqs"]).await];
    let requests = [
        ("GET /", ""),
        ("GET /?Version=2012-11-05", ""),
        ("POST /", "name=value"),
        ("PUT /?Action=ListQueues", ""),
        ("POST /000000000000/jobs", "name=value"),
        ("GET /1234/jobs?Action=ListQueues", ""),
        ("GET /v2/queues?Action=ListQueues", ""),
        ("PUT /v2/queues/jobs?Action=DeleteQueue", "{}"),
        ("POST /v2/queues/jobs/messages", "Action=SendMessage"),
    ];
    for (request, body) in requests {
        let mut answers = Vec::new();
        for node in &nodes {
            let caller = Caller::of(node).with("content-type", FORM);
            let answer = caller.send(request, body).await;
            assert!(answer.reply.header("x-openstack-request-id").is_some());
            answers.push((answer.status(), answer.text()));
        }
        assert_eq!(answers[0], answers[1], "{request}");
    }
}

#[tokio::test]
async fn an_open_node_takes_any_keys_and_keeps_them_in_the_default_project() {
    let node = open_node(&[]).await;
    let other = Sqs::with_keys(&node, Keys::new("another/key", "another secret"));
    for queue in queues(&node, "jobs").await {
        let other = other.speaking(queue.sqs.protocol);
        let input = json!({"QueueUrl": queue.url, "MessageBody": "hello"});
        let request = other.request("SendMessage", input);
        other
            .send(request.header("x-project-id", "shop"))
            .await
            .ok();
        assert_eq!(bodies(&queue.receive(json!({})).await), ["hello"]);

        let stats = format!("GET /v2/queues/{}/stats", queue.name);
        let rest = Caller::of(&node).with("x-project-id", "default");
        assert_eq!(
            rest.call(stats).await.is(200).json()["messages"]["total"],
            1
        );
    }
}

#[tokio::test]
async fn no_web_page_can_use_an_open_node() {
    let node = open_node(&[]).await;
    for queue in queues(&node, "jobs").await {
        let sqs = &queue.sqs;
        let input = json!({"QueueUrl": queue.url, "MessageBody": "hello"});
        let post = sqs.request("SendMessage", input.clone());

        for request in [post.clone(), sqs.get_request("SendMessage", input)] {
            request.send().await.fails("MissingAuthenticationToken");
            let presigned = request.presigned(&sqs.signer(), 600).send().await;
            presigned.fails("MissingAuthenticationToken");
        }

        let from_page = post.clone().header("origin", "https://app.example");
        sqs.send(from_page).await.fails("AccessDenied");
        let with_password = post.header("authorization", "Basic dXNlcjpwYXNz");
        let refusal = with_password.send().await.fails("IncompleteSignature");
        refusal.naming(&["AWS4-HMAC-SHA256"]);

        assert_eq!(queue.counts().await, [0, 0, 0]);
    }
}

#[tokio::test]
async fn a_closed_node_refuses_made_up_keys() {
    let node = closed_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let answer = sqs.call("CreateQueue", json!({"QueueName": "jobs"})).await;
        answer.fails("InvalidClientTokenId");
    }
}

#[tokio::test]
async fn the_switch_leaves_every_request_to_rest() {
    let node = open_node(&["--no-sqs"]).await;
    for sqs in Sqs::open(&node).both() {
        let answer = sqs.call("CreateQueue", json!({"QueueName": "jobs"})).await;
        assert_eq!(answer.status(), 405);
        assert_eq!(answer.header("x-amzn-requestid"), None);
    }
    let listing = Caller::of(&node).call("GET /v2/queues").await.is(200);
    assert_eq!(listing.json()["queues"], json!([]));
}
