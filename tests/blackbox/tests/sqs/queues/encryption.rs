//! `SqsManagedSseEnabled` and `KmsMasterKeyId` say what really becomes of a body.

use std::fs;
use std::path::Path;

use super::*;

/// A file that the node removes meanwhile holds nothing.
fn holds(path: &Path, text: &str) -> bool {
    if let Ok(entries) = fs::read_dir(path) {
        return entries.flatten().any(|entry| holds(&entry.path(), text));
    }
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).contains(text)
}

#[tokio::test]
async fn a_body_is_on_disk_in_plain_text_exactly_if_neither_attribute_says_otherwise() {
    let key_file = KeyFile::new();
    let node = open_node(&key_file.flags()).await;
    let managed = |flag: &str| json!({"SqsManagedSseEnabled": flag});
    let key = |name: &str| json!({"KmsMasterKeyId": name});

    for sqs in Sqs::open(&node).both() {
        let queue = sqs.create(&sqs.own("jobs"), managed("true")).await;
        // Each change, and then the two attributes.
        for (change, is_managed, key_name) in [
            (json!({"DelaySeconds": "0"}), true, None),
            (key(""), true, None),
            (key("first"), false, Some("first")),
            (managed("false"), false, Some("first")),
            (key(""), false, None),
            (key("second"), false, Some("second")),
            (managed("true"), true, None),
            (managed("false"), false, None),
        ] {
            queue.set_attributes(change.clone()).await;
            let read = queue.attributes().await;
            let reuse_s = key_name.map(|_| "300");
            assert_eq!(read["SqsManagedSseEnabled"], is_managed.to_string());
            assert_eq!(read["KmsMasterKeyId"].as_str(), key_name);
            assert_eq!(read["KmsDataKeyReusePeriodSeconds"].as_str(), reuse_s);

            let body = format!("{:032x}", rand::random::<u128>());
            queue.send(&body).await;
            let is_plain = !is_managed && key_name.is_none();
            assert_eq!(holds(&node.data_dir(), &body), is_plain, "{change}");
            let message = queue.receive_one().await;
            assert_eq!(message["Body"], body);
            queue.delete(&message).await;
        }

        let both = json!({"SqsManagedSseEnabled": "true", "KmsMasterKeyId": "key"});
        try_set(&queue, both)
            .await
            .fails(BAD_VALUE)
            .naming(&["both"]);
        for name in ["k".repeat(2049), "k\u{1}".to_owned()] {
            let refusal = try_set(&queue, key(&name)).await;
            refusal.fails(BAD_VALUE).naming(&["KmsMasterKeyId"]);
        }
    }
}

#[tokio::test]
async fn a_key_is_no_longer_reported_once_rest_has_turned_encryption_off() {
    let key_file = KeyFile::new();
    let node = open_node(&key_file.flags()).await;
    let attributes = json!({"KmsMasterKeyId": "key"});
    let queue = Sqs::open(&node).create("jobs", attributes).await;

    let rest = Caller::of(&node);
    let rest = rest.with(
        "content-type",
        "application/openstack-messaging-v2.0-json-patch",
    );
    let path = "/metadata/_enable_encrypt_messages";
    let patch = json!([{"op": "replace", "path": path, "value": false}]);
    rest.send("PATCH /v2/queues/jobs", patch).await.is(200);
    let read = queue.attributes().await;
    assert_eq!(read.get("KmsMasterKeyId"), None);
    assert_eq!(read["SqsManagedSseEnabled"], "false");
}

#[tokio::test]
async fn a_node_without_a_key_file_refuses_to_encrypt_and_says_why() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let off = json!({"SqsManagedSseEnabled": "false", "KmsMasterKeyId": ""});
        let queue = sqs.create(&sqs.own("jobs"), off).await;

        for (attribute, value) in [("SqsManagedSseEnabled", "true"), ("KmsMasterKeyId", "key")] {
            let words = [attribute, "--encryption-key-file"];
            let refusal = try_create(&sqs, "never", json!({attribute: value})).await;
            refusal.fails(BAD_VALUE).naming(&words);
            let refusal = try_set(&queue, json!({attribute: value})).await;
            refusal.fails(BAD_VALUE).naming(&words);
        }
        assert!(!exists(&sqs, "never").await);
    }
}
