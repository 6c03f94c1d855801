//! Setting `RedrivePolicy` and `RedriveAllowPolicy`.

use super::*;

const ARN_PREFIX: &str = "arn:aws:sqs:us-east-1:000000000000:";

fn rule(arn: &str, count: Value) -> Value {
    json!({"deadLetterTargetArn": arn, "maxReceiveCount": count})
}

#[tokio::test]
async fn a_redrive_policy_needs_a_count_and_another_queue_of_its_type_and_account() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = sqs.create(&sqs.own("jobs"), json!({})).await;
        let dead = sqs.create(&sqs.own("dead"), json!({})).await.arn().await;
        let fifo = sqs.create(&sqs.own("dead.fifo"), json!({})).await;

        for (given, read) in [(json!(1), 1), (json!("1000"), 1000)] {
            let policy = rule(&dead, given).to_string();
            queue.set_attributes(json!({"RedrivePolicy": policy})).await;
            assert_eq!(
                queue.attributes().await["RedrivePolicy"],
                format!(r#"{{"deadLetterTargetArn":"{dead}","maxReceiveCount":{read}}}"#)
            );
        }

        let of_other_account = dead.replace("000000000000", "111122223333");
        for (policy, words) in [
            (json!({"deadLetterTargetArn": dead}), "maxReceiveCount"),
            (json!({"maxReceiveCount": 1}), "deadLetterTargetArn"),
            (json!([dead, 1]), "JSON object"),
            (rule(&dead, json!(0)), "1 to 1000"),
            (rule(&dead, json!(1001)), "1 to 1000"),
            (rule(&dead, json!(1.5)), "whole number"),
            (rule(&dead, json!("many")), "whole number"),
            (rule("dead", json!(1)), "ARN"),
            (rule(&of_other_account, json!(1)), "account"),
            (rule(&format!("{ARN_PREFIX}none"), json!(1)), "not exist"),
            (rule(&fifo.arn().await, json!(1)), "same type"),
        ] {
            let attributes = json!({"RedrivePolicy": policy.to_string()});
            let refusal = try_set(&queue, attributes.clone()).await;
            refusal.fails(INVALID).naming(&["RedrivePolicy", words]);
            let refusal = try_create(&sqs, "never", attributes).await;
            refusal.fails(INVALID).naming(&["RedrivePolicy", words]);
        }

        let to_jobs = json!({"RedrivePolicy": queue.redrive_policy(1).await});
        let refusal = try_set(&queue, to_jobs.clone()).await;
        refusal.fails(INVALID).naming(&["itself"]);
        let refusal = try_set(&fifo, to_jobs).await;
        refusal.fails(INVALID).naming(&["same type"]);
        assert!(!exists(&sqs, "never").await);
        assert_eq!(
            document(&queue, "RedrivePolicy").await,
            rule(&dead, json!(1000))
        );
    }
}

#[tokio::test]
async fn nothing_moves_once_the_policy_is_removed_or_its_queue_is_deleted() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let dead = sqs.create(&sqs.own("dead"), json!({})).await;
        let policy = dead.redrive_policy(1).await;
        let attributes = json!({"RedrivePolicy": policy, "VisibilityTimeout": "0"});
        let queue = sqs.create(&sqs.own("jobs"), attributes).await;
        queue.send("job").await;
        queue.receive_one().await;

        queue.set_attributes(json!({"RedrivePolicy": ""})).await;
        assert_eq!(queue.receive_one().await["Body"], "job");
        assert_eq!(dead.counts().await, [0, 0, 0]);

        queue.set_attributes(json!({"RedrivePolicy": policy})).await;
        dead.call("DeleteQueue", json!({})).await.ok();
        assert_eq!(queue.receive_one().await["Body"], "job");
        assert!(!exists(&sqs, &dead.name).await);
    }
}

#[tokio::test]
async fn a_redrive_allow_policy_says_which_queues_may_name_this_one() {
    let node = open_node(&[]).await;
    let all = |permission: &str| json!({"redrivePermission": permission});
    let only = |arns: &[String]| json!({"redrivePermission": "byQueue", "sourceQueueArns": arns});
    let arns = |count| Vec::from_iter((0..count).map(|number| format!("{ARN_PREFIX}q{number}")));

    for sqs in Sqs::open(&node).both() {
        let dead = sqs.create(&sqs.own("dead"), json!({})).await;
        let source = sqs.create(&sqs.own("jobs"), json!({})).await;
        let to_dead = json!({"RedrivePolicy": dead.redrive_policy(1).await});
        let allow = async |policy: &Value| {
            try_set(&dead, json!({"RedriveAllowPolicy": policy.to_string()})).await
        };

        for (policy, is_allowed) in [
            (all("denyAll"), false),
            (only(&arns(10)), false),
            (only(&[source.arn().await]), true),
            (all("allowAll"), true),
        ] {
            allow(&policy).await.ok();
            assert_eq!(document(&dead, "RedriveAllowPolicy").await, policy);

            let answer = try_set(&source, to_dead.clone()).await;
            if is_allowed {
                answer.ok();
            } else {
                answer.fails(INVALID).naming(&["does not allow"]);
                let refusal = try_create(&sqs, "never", to_dead.clone()).await;
                refusal.fails(INVALID).naming(&["does not allow"]);
            }
        }

        let of_other_account = source.arn().await.replace("000000000000", "111122223333");
        let needless_list = json!({"redrivePermission": "allowAll", "sourceQueueArns": arns(1)});
        for (policy, words) in [
            (json!({}), "redrivePermission"),
            (all("some"), "allowAll"),
            (all("byQueue"), "1 to 10"),
            (only(&arns(11)), "1 to 10"),
            (only(&[of_other_account]), "account"),
            (needless_list, "only byQueue"),
        ] {
            let refusal = allow(&policy).await;
            refusal
                .fails(INVALID)
                .naming(&["RedriveAllowPolicy", words]);
        }
    }
}
