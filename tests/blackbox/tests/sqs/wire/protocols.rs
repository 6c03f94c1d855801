//! The JSON and the Query protocol, byte for byte. The rig's own flattening is not used here.

use super::*;

const OPENING: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
const XMLNS: &str = r#"xmlns="http://queue.amazonaws.com/doc/2012-11-05/""#;

/// Posts a form to the queue's path.
async fn post_form(queue: &Queue, action: &str, parameters: &str) -> SqsAnswer {
    let request = queue.sqs.bare_request("POST", &path_of(queue), action);
    let form = format!("Action={action}&{parameters}");
    let request = request.header("content-type", FORM).body(form);
    queue.sqs.send(request).await
}

fn request_id(answer: &SqsAnswer) -> &str {
    let id = answer.header("x-amzn-requestid").unwrap();
    assert!(is_uuid(id), "{id}");
    id
}

#[tokio::test]
async fn json_has_its_content_type_and_its_two_names_for_an_error() {
    let node = open_node(&[]).await;
    let [queue, _] = queues(&node, "jobs").await;

    let empty = queue.call("ReceiveMessage", json!({})).await;
    assert_eq!(empty.text(), "{}");
    assert_eq!(
        empty.header("content-type"),
        Some("application/x-amz-json-1.0")
    );
    assert!(empty.header("date").is_some());

    let input = json!({"QueueUrl": "none"});
    let missing = queue.sqs.call("ReceiveMessage", input).await;
    assert_eq!(missing.status(), 400);
    assert_eq!(
        missing.text(),
        r#"{"__type":"com.amazonaws.sqs#QueueDoesNotExist","message":"The specified queue does not exist."}"#
    );
    assert_eq!(
        missing.header("x-amzn-query-error"),
        Some("AWS.SimpleQueueService.NonExistentQueue;Sender")
    );
    assert_ne!(request_id(&empty), request_id(&missing));
}

#[tokio::test]
async fn xml_has_a_result_only_for_an_action_with_output() {
    let node = open_node(&[]).await;
    let [_, queue] = queues(&node, "jobs").await;
    let assert_document = |answer: SqsAnswer, result: &str| {
        let root = format!("{}Response", answer.action);
        let id = request_id(&answer);
        let metadata = format!("<ResponseMetadata><RequestId>{id}</RequestId></ResponseMetadata>");
        let expected = format!("{OPENING}<{root} {XMLNS}>{result}{metadata}</{root}>");
        assert_eq!(answer.text(), expected);
        assert_eq!(answer.header("content-type"), Some("text/xml"));
    };

    let empty = post_form(&queue, "ReceiveMessage", "").await;
    assert_document(empty, "<ReceiveMessageResult></ReceiveMessageResult>");

    queue.send("hello").await;
    let receipt = format!("ReceiptHandle={}", handle(&queue.receive_one().await));
    assert_document(post_form(&queue, "DeleteMessage", &receipt).await, "");

    let refusal = post_form(&queue, "DeleteMessage", "").await;
    let expected = format!(
        "{OPENING}<ErrorResponse {XMLNS}><Error><Type>Sender</Type><Code>MissingParameter</Code>\
         <Message>The request must contain the parameter ReceiptHandle.</Message></Error>\
         <RequestId>{}</RequestId></ErrorResponse>",
        request_id(&refusal)
    );
    assert_eq!(refusal.text(), expected);
}

#[tokio::test]
async fn query_numbers_the_items_of_lists_and_maps_and_xml_repeats_their_names() {
    let node = open_node(&[]).await;
    let [_, queue] = queues(&node, "jobs").await;
    let assert_has = |answer: &SqsAnswer, part: &str| {
        assert!(answer.text().contains(part), "{part} in {}", answer.text());
    };

    let entries = [
        "10.Id=empty",
        "2.Id=good",
        "2.MessageBody=a+b%2Bc%0D%0A",
        "2.MessageAttribute.1.Name=raw",
        "2.MessageAttribute.1.Value.DataType=Binary",
        "2.MessageAttribute.1.Value.BinaryValue=AP8Q",
        "2.MessageSystemAttribute.1.Name=AWSTraceHeader",
        "2.MessageSystemAttribute.1.Value.DataType=String",
        "2.MessageSystemAttribute.1.Value.StringValue=Root%3D1-abc",
    ];
    let form = entries.map(|pair| format!("SendMessageBatchRequestEntry.{pair}"));
    let sent = post_form(&queue, "SendMessageBatch", &form.join("&")).await;
    assert_has(&sent, "<Id>good</Id></SendMessageBatchResultEntry>");
    assert_has(
        &sent,
        "<BatchResultErrorEntry><Id>empty</Id><SenderFault>true</SenderFault>",
    );

    let wanted = "AttributeName.1=AWSTraceHeader&MessageAttributeName.1=raw";
    let received = post_form(&queue, "ReceiveMessage", wanted).await;
    assert_has(&received, "<ReceiveMessageResult><Message><MessageId>");
    assert_has(&received, "<Body>a b+c&#xD;\n</Body>");
    assert_has(
        &received,
        "<Attribute><Name>AWSTraceHeader</Name><Value>Root=1-abc</Value></Attribute>",
    );
    assert_has(
        &received,
        "<MessageAttribute><Name>raw</Name><Value><DataType>Binary</DataType>\
         <BinaryValue>AP8Q</BinaryValue></Value></MessageAttribute>",
    );
}

#[tokio::test]
async fn query_carries_the_lists_and_maps_of_the_queue_actions() {
    let node = open_node(&[]).await;
    let [_, queue] = queues(&node, "jobs").await;
    let call = async |action, form| post_form(&queue, action, form).await.ok();

    call(
        "TagQueue",
        "Tag.1.Key=a&Tag.1.Value=1&Tag.2.Key=b&Tag.2.Value=",
    )
    .await;
    call("UntagQueue", "TagKey.1=a").await;
    assert_eq!(call("ListQueueTags", "").await, json!({"Tags": {"b": ""}}));

    call(
        "SetQueueAttributes",
        "Attribute.1.Name=DelaySeconds&Attribute.1.Value=7",
    )
    .await;
    let delay = call("GetQueueAttributes", "AttributeName.1=DelaySeconds").await;
    assert_eq!(delay, json!({"Attributes": {"DelaySeconds": "7"}}));

    let permission = "Label=one&AWSAccountId.1=111122223333&ActionName.1=SendMessage";
    call("AddPermission", permission).await;
    let attributes = queue.attributes().await;
    let policy = text(&attributes["Policy"]);
    assert!(policy.contains("111122223333") && policy.contains("SendMessage"));

    let listing = call("ListQueues", "QueueNamePrefix=query").await;
    assert_eq!(listing, json!({"QueueUrls": [queue.url]}));
}

#[tokio::test]
async fn query_can_come_by_get_and_can_be_split_between_the_url_and_the_body() {
    let node = open_node(&[]).await;
    let [_, queue] = queues(&node, "jobs").await;
    let sqs = &queue.sqs;

    let input = json!({"QueueUrl": queue.url, "MessageBody": "by get"});
    sqs.send(sqs.get_request("SendMessage", input)).await.ok();

    let target = format!("{}?Action=SendMessage", path_of(&queue));
    let split = sqs.bare_request("POST", &target, "SendMessage");
    let split = split.header("content-type", &format!("{FORM}; charset=utf-8"));
    sqs.send(split.body("MessageBody=split")).await.ok();

    assert_eq!(bodies(&queue.receive(json!({})).await), ["by get", "split"]);
}

#[tokio::test]
async fn the_path_names_the_queue_unless_the_parameter_does() {
    let node = open_node(&[]).await;
    let others = queues(&node, "other").await;
    for (queue, other) in queues(&node, "jobs").await.iter().zip(others) {
        let sqs = &queue.sqs;
        for input in [
            json!({"MessageBody": "by path"}),
            json!({"MessageBody": "by parameter", "QueueUrl": other.url}),
        ] {
            let request = sqs.request("SendMessage", input).target(&path_of(queue));
            sqs.send(request).await.ok();
        }
        assert_eq!(bodies(&queue.receive(json!({})).await), ["by path"]);
        assert_eq!(bodies(&other.receive(json!({})).await), ["by parameter"]);

        let unnamed = sqs.call("ReceiveMessage", json!({})).await;
        unnamed.fails(MISSING).naming(&["QueueUrl"]);
    }
}
