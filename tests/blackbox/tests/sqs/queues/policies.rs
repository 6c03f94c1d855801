//! `Policy`, AddPermission and RemovePermission.

use super::*;

async fn remove(queue: &Queue, label: &str) -> SqsAnswer {
    queue
        .call("RemovePermission", json!({"Label": label}))
        .await
}

#[tokio::test]
async fn a_policy_reads_back_as_it_was_given_unless_it_denies_or_is_malformed() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let policy = "\n{ \"Statement\": {\"Sid\": \"<&>\", \"Effect\": \"Allow\"} }\r\n";
        let attributes = json!({"Policy": policy});
        let queue = sqs.create(&sqs.own("jobs"), attributes).await;

        let too_long = json!({"Id": "i".repeat(20 << 10)}).to_string();
        let too_deep = format!(r#"{{"Statement":{}}}"#, "[".repeat(10_000));
        for (refused, words) in [
            (r#"{"Statement":{"Effect":"Deny"}}"#, "enforced"),
            (
                r#"{"Statement":[{"Effect":"Allow"},{"Effect":"Deny"}]}"#,
                "enforced",
            ),
            (r#"{"Statement":[{"Effect":"\u0044eny"}]}"#, "enforced"),
            (r#"{"Statement":[{"Effect":"deny"}]}"#, "must be Allow"),
            (
                r#"{"Statement":[{"Effect":"Deny","Effect":"Allow"}]}"#,
                "duplicate",
            ),
            (r#"{"statement":[{"Effect":"Deny"}]}"#, "statement"),
            (r#"{"Statement":[{}]}"#, "Effect"),
            ("[]", "JSON object"),
            ("{", "malformed"),
            (&too_deep, "malformed"),
            (&too_long, "20480"),
        ] {
            let refusal = try_set(&queue, json!({"Policy": refused})).await;
            refusal.fails(BAD_VALUE).naming(&["Policy", words]);
            let refusal = try_create(&sqs, "never", json!({"Policy": refused})).await;
            refusal.fails(BAD_VALUE);
        }
        assert_eq!(queue.attributes().await["Policy"], policy);
    }
}

#[tokio::test]
async fn permissions_are_the_labelled_statements_of_the_policy() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = sqs.create(&sqs.own("jobs"), json!({})).await;
        let arn = queue.arn().await;
        queue.call("AddPermission", permission("one")).await.ok();
        let several = json!({
            "Label": "several",
            "AWSAccountIds": ["111122223333", "444455556666"],
            "Actions": ["ReceiveMessage", "*"],
        });
        queue.call("AddPermission", several).await.ok();

        let one = json!({
            "Sid": "one",
            "Effect": "Allow",
            "Principal": {"AWS": "arn:aws:iam::111122223333:root"},
            "Action": "SQS:SendMessage",
            "Resource": arn,
        });
        let roots = [
            "arn:aws:iam::111122223333:root",
            "arn:aws:iam::444455556666:root",
        ];
        let several = json!({
            "Sid": "several",
            "Effect": "Allow",
            "Principal": {"AWS": roots},
            "Action": ["SQS:ReceiveMessage", "SQS:*"],
            "Resource": arn,
        });
        let expected = json!({
            "Version": "2008-10-17",
            "Id": format!("{arn}/SQSDefaultPolicy"),
            "Statement": [one, several],
        });
        assert_eq!(document(&queue, "Policy").await, expected);

        remove(&queue, "one").await.ok();
        assert_eq!(
            document(&queue, "Policy").await["Statement"],
            json!([several])
        );
        remove(&queue, "several").await.ok();
        assert_eq!(document(&queue, "Policy").await, Value::Null);

        // A policy that was set whole keeps its version and its other statements.
        let own = json!({"Effect": "Allow", "Condition": {"Bool": {"aws:SecureTransport": true}}});
        let policy = json!({"Version": "2012-10-17", "Statement": own}).to_string();
        queue.set_attributes(json!({"Policy": policy})).await;
        queue.call("AddPermission", permission("one")).await.ok();
        let expected = json!({"Version": "2012-10-17", "Statement": [own, one]});
        assert_eq!(document(&queue, "Policy").await, expected);
    }
}

#[tokio::test]
async fn a_bad_permission_is_refused_with_its_cause() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = sqs.create(&sqs.own("jobs"), json!({})).await;
        remove(&queue, "none")
            .await
            .fails(INVALID)
            .naming(&["none"]);
        let label = "l".repeat(80);
        let mut fullest = permission(&label);
        fullest["Actions"] = json!(vec!["SendMessage"; 7]);
        queue.call("AddPermission", fullest).await.ok();
        let before = document(&queue, "Policy").await;

        let accounts = Vec::from_iter((0..700).map(|number| format!("{number:012}")));
        for (parameter, value, error_type, words) in [
            ("Label", json!(label), INVALID, "Already exists"),
            ("Label", json!("l".repeat(81)), INVALID, "80"),
            ("Label", json!("a b"), INVALID, "alphanumeric"),
            ("Label", json!(""), MISSING, "Label"),
            ("Actions", json!([]), MISSING, "Actions"),
            ("Actions", json!(["Fly"]), INVALID, "Fly"),
            ("Actions", json!(["AddPermission"]), INVALID, "owner"),
            ("Actions", json!(vec!["*"; 8]), "OverLimit", "7"),
            ("AWSAccountIds", json!([]), INVALID, "PrincipalId"),
            ("AWSAccountIds", json!(["1234"]), INVALID, "12 digits"),
            ("AWSAccountIds", json!(accounts), BAD_VALUE, "20480"),
        ] {
            let mut input = permission("new");
            input[parameter] = value;
            let refusal = queue.call("AddPermission", input).await;
            refusal.fails(error_type).naming(&[words]);
        }
        remove(&queue, "new").await.fails(INVALID).naming(&["new"]);
        assert_eq!(document(&queue, "Policy").await, before);
    }
}
