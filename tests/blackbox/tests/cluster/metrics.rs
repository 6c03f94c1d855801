//! `/metrics`, and the alerts and dashboard that are built on it.

use std::collections::BTreeSet;

use futures::StreamExt;
use quorate_harness::{Cluster, Node, eventually, run};
use serde_json::{Value, json};

use crate::queue::*;

pub async fn scrape(node: &Node) -> String {
    String::from_utf8(
        node.client()
            .get("/metrics")
            .send()
            .await
            .unwrap()
            .into_success()
            .unwrap()
            .body
            .into(),
    )
    .unwrap()
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    text.split(|next: char| !next.is_ascii_alphanumeric() && next != '_')
        .filter(|word| word.starts_with("quorate_") || word.starts_with("process_"))
        .collect()
}

#[tokio::test]
async fn the_alerts_the_dashboard_and_the_manual_name_only_metrics_that_exist() {
    // Only a node with TLS has a certificate to report on.
    let certs = tempfile::tempdir().unwrap();
    let path = |name| certs.path().join(name).display().to_string();
    run(&["certs", "1", "--out", &path("")]).await.succeeded();
    let [ca, cert, key] = ["ca.crt", "node-1.crt", "node-1.key"].map(path);
    let tls = ["--peer-ca", &ca, "--peer-cert", &cert, "--peer-key", &key];

    let cluster = Cluster::of_three(&[&PATIENT[..], &tls].concat()).await;
    post_numbers(&mut cluster[0].client(), 0..1).await;
    let text = eventually("the peers have reported", async || {
        Some(scrape(&cluster[0]).await).filter(|text| text.contains("peer_lag_entries{"))
    })
    .await;
    let exported = metric_names(&text);
    let manual = include_str!("../../../../docs/monitoring.md");
    for source in [
        include_str!("../../../../deploy/prometheus/alerts.yml"),
        include_str!("../../../../deploy/grafana/dashboard.json"),
        manual,
    ] {
        let used = metric_names(source);
        assert!(
            used.len() > 10 && used.is_subset(&exported),
            "{:?}",
            used.difference(&exported).collect::<Vec<_>>()
        );
    }
    let runbooks = metric_names(include_str!("../../../../docs/alerts.md"));
    assert!(runbooks.is_subset(&exported), "{runbooks:?}");

    for family in text
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
    {
        assert!(
            metric_names(manual).contains(family),
            "{family} is not in the manual"
        );
    }
}

#[tokio::test]
async fn the_figures_are_those_of_the_queue() {
    let node = Node::alone(&SHORT_LIVES).await;
    let mut client = node.client();
    client
        .put(QUEUE)
        .json(&json!({"_max_claim_count": 1, "_dead_letter_queue": "dead"}))
        .send()
        .await
        .unwrap();
    post_numbers(&mut client, 0..10).await;

    for delay_s in [0, 900] {
        let held = claim(&mut client, 1, 3600).await;
        client
            .delete(format!(
                "{QUEUE}/claims/{}?delay={delay_s}",
                href(&held[0]).rsplit_once('=').unwrap().1
            ))
            .send()
            .await
            .unwrap();
    }

    // Every try here is a last one, so each message takes a claim of its own.
    let mut held = Vec::new();
    for _ in 0..3 {
        held.extend(claim(&mut client, 1, 3600).await);
    }
    client.delete(href(&held[0])).send().await.unwrap();
    try_post(&mut client, 1, [json!("brief")]).await;

    let text = eventually("a message expires", async || {
        Some(scrape(&node).await).filter(|text| text.contains("messages_expired_total 1"))
    })
    .await;
    let of_queue = [
        ("free_messages", 5),
        ("claimed_messages", 2),
        ("delayed_messages", 1),
        ("posted_total", 11),
        ("deleted_total", 1),
        ("expired_total", 1),
        ("dead_lettered_total", 1),
    ];
    for (name, value) in of_queue {
        assert!(
            text.contains(&format!(
                "quorate_queue_{name}{{project=\"default\",queue=\"jobs\"}} {value}\n"
            )),
            "{name} in {text}"
        );
    }
    assert!(
        text.contains(
            r#"_count{method="POST",route="/v2/queues/{queue_name}/claims",status="201"} 5"#
        ),
        "{text}"
    );
}

#[tokio::test]
async fn clients_cannot_multiply_the_series_or_break_out_of_a_label() {
    let node = Node::alone(&["--max-metric-queues", "2"]).await;
    let mut client = node.client();
    for number in 0..5 {
        let reply = client
            .put(format!("/v1/a%22%7D%201%0Ab%5C/queues/q{number}"))
            .send()
            .await
            .unwrap();
        assert_eq!(reply.status, 201);
        let reply = client
            .get(format!("/made-up-{number}"))
            .send()
            .await
            .unwrap();
        assert_eq!(reply.status, 404);
    }
    let text = scrape(&node).await;
    assert_eq!(
        text.matches(r#"quorate_queue_free_messages{project="a\"} 1\nb\\",queue="#)
            .count(),
        2,
        "{text}"
    );
    assert!(
        text.contains("quorate_queues_omitted 3\n") && !text.contains("made-up"),
        "{text}"
    );
}

/// Makes each project's queues, and counts those of each that then have series.
async fn shares(node: &Node, projects: &[(&str, usize)]) -> Vec<usize> {
    let paths = projects.iter().flat_map(|(project, count)| {
        (0..*count).map(move |number| format!("/v1/{project}/queues/q{number}"))
    });
    let create = async |path: String| {
        let reply = node.client().put(path).send().await.unwrap();
        reply.into_success().unwrap();
    };
    let paths = futures::stream::iter(paths);
    paths.for_each_concurrent(16, create).await;

    let text = scrape(node).await;
    let series = BTreeSet::from_iter(text.lines());
    let count = |(project, _): &(&str, usize)| {
        let start = format!("quorate_queue_free_messages{{project=\"{project}\",");
        series.iter().filter(|it| it.starts_with(&start)).count()
    };
    projects.iter().map(count).collect()
}

#[tokio::test]
async fn projects_share_the_series_evenly() {
    let node = Node::alone(&[&PATIENT[..], &["--max-metric-queues", "300"]].concat()).await;
    assert_eq!(shares(&node, &[("a", 310), ("b", 2)]).await, [298, 2]);
    let projects = [("a", 0), ("b", 0), ("c", 160)];
    assert_eq!(shares(&node, &projects).await, [149, 2, 149]);
    assert!(scrape(&node).await.contains("quorate_queues_omitted 172\n"));

    let node = Node::alone(&[&PATIENT[..], &["--max-metric-queues", "2"]].concat()).await;
    let projects = [("a", 3), ("b", 3), ("c", 3)];
    assert_eq!(shares(&node, &projects).await, [1, 1, 0]);
}

#[tokio::test]
async fn the_process_series_are_those_of_the_node() {
    let started_s = jiff::Timestamp::now().as_second() as f64;
    let node = Node::alone(&PATIENT).await;
    let value = async |name: &str| -> f64 {
        let text = scrape(&node).await;
        let start = format!("process_{name} ");
        let found = text.lines().find_map(|line| line.strip_prefix(&start));
        found.unwrap().parse().unwrap()
    };

    let resident_bytes = value("resident_memory_bytes").await;
    assert!((1e6..1e10).contains(&resident_bytes), "{resident_bytes}");
    assert!(value("virtual_memory_bytes").await > resident_bytes);
    assert!(value("threads").await > 1.0);
    // The kernel gives its own start in whole seconds.
    let now_s = jiff::Timestamp::now().as_second() as f64;
    assert!((started_s - 2.0..now_s + 2.0).contains(&value("start_time_seconds").await));

    let cpu_s = value("cpu_seconds_total").await;
    let grows = async || (value("cpu_seconds_total").await > cpu_s).then_some(());
    eventually("scrapes take CPU time", grows).await;

    let files = value("open_fds").await;
    assert!(value("max_fds").await > files);
    let connect = |_| std::net::TcpStream::connect(node.api.address()).unwrap();
    let _held = Vec::from_iter((0..50).map(connect));
    let grows = async || (value("open_fds").await >= files + 40.0).then_some(());
    eventually("the connections are counted", grows).await;
}

#[tokio::test]
async fn the_version_and_the_metric_give_the_same_commit() {
    let version = run(&["--version"]).await.succeeded();
    let ["quorate", release, commit] = Vec::from_iter(version.split_whitespace())[..] else {
        panic!("{version}");
    };
    let commit = commit.trim_matches(['(', ')']);
    let is_checkout = std::fs::exists(concat!(env!("CARGO_MANIFEST_DIR"), "/../../.git")).unwrap();
    assert!(!is_checkout || commit != "unknown");

    let text = scrape(&Node::alone(&PATIENT).await).await;
    let series = format!("quorate_build_info{{commit=\"{commit}\",release=\"{release}\"}} 1\n");
    assert!(text.contains(&series), "{series} in {text}");
}

/// The warnings of expiry in a JSON log.
fn expiry_warnings(node: &Node) -> Vec<Value> {
    let log = node.log();
    let lines = log.lines().filter(|line| line.contains("messages expired"));
    // The last line may still be being written.
    let lines = lines.filter_map(|line| serde_json::from_str::<Value>(line).ok());
    lines.filter(|line| line["level"] == "WARN").collect()
}

#[tokio::test]
async fn the_log_counts_every_expired_message_up_to_the_stop() {
    let flags = [&SHORT_LIVES[..], &PATIENT, &["--log-format", "json"]].concat();
    let mut node = Node::alone(&flags).await;
    let mut client = node.client();
    try_post(&mut client, 1, numbers(0..3))
        .await
        .into_success()
        .unwrap();

    let first = eventually("the log warns", async || expiry_warnings(&node).pop()).await;
    assert_eq!(first["queue"], "jobs");
    assert_eq!(first["project"], "default");
    assert_eq!(first["count"], 3);

    let messages = json!({"messages": [{"ttl": 1, "body": 0}, {"ttl": 1, "body": 1}]});
    for number in 0..50 {
        let request = client.post(format!("/v2/queues/q{number}/messages"));
        request.json(&messages).send_with_failover().await.unwrap();
    }
    eventually("all have expired", async || {
        let text = scrape(&node).await;
        text.contains("quorate_messages_expired_total 103\n")
            .then_some(())
    })
    .await;
    node.stop().await;

    let warnings = expiry_warnings(&node);
    let counts = warnings.iter().map(|line| line["count"].as_u64().unwrap());
    assert_eq!(counts.sum::<u64>(), 103, "{warnings:?}");
}
