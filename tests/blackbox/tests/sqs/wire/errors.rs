//! The type, code and status of each error. `fails` checks all three. The errors of batches are in
//! `batches`, and those that pass by themselves in `overload`.

use super::*;

#[tokio::test]
async fn each_mistake_has_its_error() {
    let node = open_node(&[]).await;
    for queue in queues(&node, "jobs").await {
        queue.call("PurgeQueue", json!({})).await.ok();
        let elsewhere = format!("{}-none", queue.arn().await);
        let another_delay = json!({"QueueName": queue.name, "Attributes": {"DelaySeconds": "1"}});
        let listed = json!({"DataType": "String", "StringListValues": ["a"]});
        let eight_actions = [
            "SendMessage",
            "ReceiveMessage",
            "DeleteMessage",
            "ChangeMessageVisibility",
            "GetQueueAttributes",
            "GetQueueUrl",
            "PurgeQueue",
            "ListQueueTags",
        ];

        let cases = [
            ("ReceiveMessage", json!({"WaitTimeSeconds": 21}), INVALID),
            ("SendMessage", json!({}), MISSING),
            ("CreateQueue", another_delay, "QueueNameExists"),
            ("PurgeQueue", json!({}), "PurgeQueueInProgress"),
            (
                "GetQueueAttributes",
                json!({"AttributeNames": ["Size"]}),
                "InvalidAttributeName",
            ),
            (
                "SetQueueAttributes",
                json!({"Attributes": {"DelaySeconds": "901"}}),
                "InvalidAttributeValue",
            ),
            (
                "SendMessage",
                json!({"MessageBody": "\0"}),
                "InvalidMessageContents",
            ),
            (
                "SendMessage",
                json!({"MessageBody": "a", "MessageAttributes": {"list": listed}}),
                "UnsupportedOperation",
            ),
            (
                "AddPermission",
                json!({"Label": "a", "AWSAccountIds": ["111122223333"], "Actions": eight_actions}),
                "OverLimit",
            ),
            (
                "ListMessageMoveTasks",
                json!({"SourceArn": elsewhere}),
                "ResourceNotFoundException",
            ),
            (
                "DeleteMessage",
                json!({"ReceiptHandle": "junk"}),
                "ReceiptHandleIsInvalid",
            ),
            ("Publish", json!({}), "InvalidAction"),
            ("sendmessage", json!({}), "InvalidAction"),
        ];
        for (action, input, error_type) in cases {
            queue.call(action, input).await.fails(error_type);
        }
    }
}

#[tokio::test]
async fn a_missing_queue_is_reported_before_anything_else_and_is_not_made() {
    let node = open_node(&[]).await;
    let entry =
        json!({"Id": "a", "MessageBody": "a", "ReceiptHandle": "a", "VisibilityTimeout": 1});
    let mut full = entry.clone();
    full["Entries"] = json!([entry]);
    let actions = [
        "SendMessage",
        "SendMessageBatch",
        "ReceiveMessage",
        "DeleteMessage",
        "DeleteMessageBatch",
        "ChangeMessageVisibility",
        "ChangeMessageVisibilityBatch",
        "GetQueueAttributes",
        "SetQueueAttributes",
        "PurgeQueue",
        "DeleteQueue",
        "TagQueue",
        "UntagQueue",
        "ListQueueTags",
        "AddPermission",
        "RemovePermission",
        "ListDeadLetterSourceQueues",
    ];

    for sqs in Sqs::open(&node).both() {
        for action in actions {
            for mut input in [full.clone(), json!({"WaitTimeSeconds": 21})] {
                input["QueueUrl"] = "none".into();
                sqs.call(action, input).await.fails("QueueDoesNotExist");
            }
        }
        assert_eq!(sqs.call("ListQueues", json!({})).await.ok(), json!({}));
    }
}

#[tokio::test]
async fn a_request_must_name_an_action_of_sqs_by_get_or_post() {
    let node = open_node(&[]).await;
    let [in_json, in_query] = Sqs::open(&node).both();

    let request = in_json.request("ListQueues", json!({}));
    let unnamed = in_json
        .send(request.clone().without_header("x-amz-target"))
        .await;
    unnamed.fails("MissingAction").naming(&["X-Amz-Target"]);
    let foreign = request.header("x-amz-target", "DynamoDB_20120810.ListTables");
    in_json
        .send(foreign)
        .await
        .fails("InvalidAction")
        .naming(&["ListTables"]);

    let mut request = in_query.request("ListQueues", json!({}));
    let unnamed = in_query
        .send(request.clone().body("Version=2012-11-05"))
        .await;
    unnamed.fails("MissingAction").naming(&["Action"]);
    request.method = "PUT".into();
    in_query
        .send(request)
        .await
        .fails("InvalidAction")
        .naming(&["PUT"]);
}
