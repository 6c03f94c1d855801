//! Changes to one queue that reach different nodes at once.

use futures::future::join_all;

use super::*;

/// A request tries this many times, and loses only when another wins. So none of these can fail.
const RIVALS: usize = 12;

#[tokio::test]
async fn of_rival_requests_none_undoes_another_and_just_one_wins_where_they_conflict() {
    let cluster = open_cluster(&[]).await;
    let client = |index: usize| Sqs::open(&cluster[index % 3]).both()[index % 2].clone();
    let clients = Vec::from_iter((0..RIVALS).map(client));
    let at_once = async |request: &dyn Fn(usize) -> (&'static str, Value)| {
        let calls = clients.iter().enumerate().map(|(index, sqs)| {
            let (action, mut input) = request(index);
            input["QueueUrl"] = "jobs".into();
            sqs.call(action, input)
        });
        join_all(calls).await
    };
    let winner = |answers: Vec<SqsAnswer>, error_type: &str| {
        let winner = answers.iter().position(|answer| answer.status() == 200);
        for (index, answer) in answers.into_iter().enumerate() {
            if Some(index) != winner {
                answer.fails(error_type);
            }
        }
        winner.unwrap()
    };

    let create = |index: usize| {
        let attributes = json!({"VisibilityTimeout": index.to_string()});
        (
            "CreateQueue",
            json!({"QueueName": "jobs", "Attributes": attributes}),
        )
    };
    let creator = winner(at_once(&create).await, "QueueNameExists");
    let queue = clients[0].find("jobs").await;

    let settings = [
        ("DelaySeconds", "5"),
        ("MaximumMessageSize", "2048"),
        ("MessageRetentionPeriod", "600"),
        ("ReceiveMessageWaitTimeSeconds", "3"),
    ];
    let change = |index: usize| {
        let (attribute, value) = settings[index % 4];
        match index / 4 {
            0 => (
                "SetQueueAttributes",
                json!({"Attributes": {attribute: value}}),
            ),
            1 => ("TagQueue", json!({"Tags": {attribute: value}})),
            _ => ("AddPermission", permission(attribute)),
        }
    };
    for answer in at_once(&change).await {
        answer.ok();
    }
    winner(
        at_once(&|_| ("AddPermission", permission("same"))).await,
        INVALID,
    );
    winner(
        at_once(&|_| ("PurgeQueue", json!({}))).await,
        "PurgeQueueInProgress",
    );

    let attributes = queue.attributes().await;
    assert_eq!(attributes["VisibilityTimeout"], creator.to_string());
    for (attribute, value) in settings {
        assert_eq!(attributes[attribute], value);
    }
    assert_eq!(tags_of(&queue).await, Value::from_iter(settings));
    let statements = document(&queue, "Policy").await["Statement"].take();
    assert_eq!(statements.as_array().unwrap().len(), settings.len() + 1);

    // Workers that start together all ask for the same queue.
    for answer in at_once(&|_| ("CreateQueue", json!({"QueueName": "shared"}))).await {
        answer.ok();
    }
    cluster.assert_replicas_equal().await;
}
