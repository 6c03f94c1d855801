//! The URLs and ARNs of queues.

use super::*;

#[tokio::test]
async fn a_url_has_the_host_of_its_request_and_an_arn_the_region() {
    let node = open_node(&[]).await;
    for mut queue in queues(&node, "jobs").await {
        let name = queue.name.clone();
        let address = node.api.address();
        assert_eq!(queue.url, format!("http://{address}/000000000000/{name}"));
        assert_eq!(
            queue.arn().await,
            format!("arn:aws:sqs:us-east-1:000000000000:{name}")
        );

        // Ruby's first SDK leaves the port out.
        for host in ["localhost", "queues.example:9324", "[::1]:8888"] {
            let request = queue.sqs.request("GetQueueUrl", json!({"QueueName": name}));
            let found = queue.sqs.send(request.header("host", host)).await.ok();
            assert_eq!(
                found["QueueUrl"],
                format!("http://{host}/000000000000/{name}")
            );
        }

        queue.send("hello").await;
        queue.sqs.region = "home".into();
        assert_eq!(
            queue.arn().await,
            format!("arn:aws:sqs:home:000000000000:{name}")
        );
        assert_eq!(bodies(&queue.receive(json!({})).await), ["hello"]);
    }
}

#[tokio::test]
async fn the_public_url_wins_over_the_host() {
    let node = open_node(&["--public-url", "https://queues.example/sqs/"]).await;
    for queue in queues(&node, "jobs").await {
        let expected = format!("https://queues.example/sqs{}", path_of(&queue));
        assert_eq!(queue.url, expected);
        queue.send("hello").await;
    }
}

#[tokio::test]
async fn a_queue_is_named_by_any_url_with_its_name_or_by_the_name_alone() {
    let node = open_node(&[]).await;
    for queue in queues(&node, "jobs").await {
        let name = &queue.name;
        let send_to = async |url: &str| {
            let input = json!({"QueueUrl": url, "MessageBody": url});
            queue.sqs.call("SendMessage", input).await
        };

        // Laravel joins a prefix from its settings to the name, with whatever account that has.
        let urls = [
            name.clone(),
            path_of(&queue),
            format!("{}/", queue.url),
            format!("https://queues.example/000000000000/{name}"),
            format!("http://localhost:9324/your-account-id/{name}"),
        ];
        for url in &urls {
            send_to(url).await.ok();
        }
        assert_eq!(bodies(&queue.receive(json!({})).await), urls);

        for url in [
            "http://localhost",
            "/",
            "no such name",
            &name.to_uppercase(),
        ] {
            send_to(url).await.fails("QueueDoesNotExist");
        }

        let input = json!({"QueueName": name, "QueueOwnerAWSAccountId": "000000000000"});
        assert_eq!(
            queue.sqs.call("GetQueueUrl", input).await.ok()["QueueUrl"],
            queue.url
        );
    }
}

#[tokio::test]
async fn a_project_has_one_account_and_its_keys_reach_no_other() {
    let node = closed_node(&[]).await;
    let shop = Sqs::with_role(&node, "shop", "full").await;
    let bank = Sqs::with_role(&node, "bank", "full").await;
    for (shop, bank) in shop.both().iter().zip(bank.both()) {
        let name = shop.own("jobs");
        let of_shop = shop.create(&name, json!({})).await;
        let of_bank = bank.create(&name, json!({})).await;
        assert!(of_shop.url.ends_with(&format!("/362489073725/{name}")));
        assert_ne!(of_shop.url, of_bank.url);

        let answer = try_send(&of_shop.through(&bank), json!({})).await;
        answer.fails("QueueDoesNotExist").naming(&["362489073725"]);
        assert_eq!(of_shop.counts().await, [0, 0, 0]);
        assert_eq!(of_bank.counts().await, [0, 0, 0]);
    }
}
