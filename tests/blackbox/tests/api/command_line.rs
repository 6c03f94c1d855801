//! Starting a node, its configuration, and `quorate bench`.

use quorate_harness::{Node, Port, run};
use serde_json::Value;

use crate::support::{Api, PATIENT, saved_forms, start};

/// Asserts that a node gives up with one line that has each of these words.
async fn assert_refuses(mut node: Node, words: &[&str]) {
    node.start();
    let code = node.wait_for_exit().await;
    let log = node.log();
    assert!(code.is_some_and(|code| code != 0), "{code:?} {log}");
    assert_eq!(log.lines().count(), 1, "{log}");
    assert!(
        words.iter().all(|word| log.contains(word)),
        "expected {words:?} in {log}"
    );
}

fn configured(file: impl AsRef<[u8]>) -> Node {
    let mut node = Node::new(1, PATIENT);
    let path = node.root().join("quorate.toml");
    std::fs::write(&path, file).unwrap();
    node.add_flags(&["--config", path.to_str().unwrap()]);
    node
}

#[tokio::test]
async fn a_bad_setting_gets_one_line() {
    let flags: [(&[&str], &[&str]); 6] = [
        (&["--unheard-of"], &["--unheard-of"]),
        (&["--max-post-bytes", "lots"], &["--max-post-bytes", "lots"]),
        (&["--default-limit", "0"], &["--default-limit", "0"]),
        (
            &["--min-claim-ttl", "301"],
            &["--min-claim-ttl", "--default-claim-ttl"],
        ),
        (&["--peers", "nonsense"], &["--peers", "nonsense"]),
        (
            &["--cors-origins", "example.com"],
            &["--cors-origins", "example.com"],
        ),
    ];
    for (flags, words) in flags {
        assert_refuses(Node::new(1, flags), words).await;
    }

    let mut node = Node::new(1, &[]);
    node.environment
        .push(("QUORATE_MAX_POST_BYTES".into(), "lots".into()));
    assert_refuses(node, &["QUORATE_MAX_POST_BYTES", "lots"]).await;

    let files: [(&[u8], &[&str]); 4] = [
        (b"unheard-of = 1\n", &["quorate.toml", "unheard-of"]),
        (
            b"max-post-bytes = \"lots\"\n",
            &["quorate.toml", "max-post-bytes", "lots"],
        ),
        (
            b"checksums = true\r\ndefault-limit = = 3\r\n",
            &["quorate.toml", "line 2", "column 17"],
        ),
        (b"# caf\xe9\n", &["quorate.toml", "UTF-8"]),
    ];
    for (file, words) in files {
        assert_refuses(configured(file), words).await;
    }
    let node = configured("");
    std::fs::remove_file(node.root().join("quorate.toml")).unwrap();
    assert_refuses(node, &["quorate.toml"]).await;
}

#[tokio::test]
async fn a_taken_port_or_data_directory_gets_one_line() {
    let node = Node::new(1, &[]);
    let address = node.api.address();
    let _listener = std::net::TcpListener::bind(&address).unwrap();
    assert_refuses(node, &[&address, "in use"]).await;

    let holder = start(&[]).await;
    let port = Port::reserve();
    let directory = holder.data_dir().to_str().unwrap().to_owned();
    let complaint = run(&[
        "serve",
        "--listen",
        &port.address(),
        "--data-dir",
        &directory,
    ])
    .await
    .failed();
    assert_eq!(complaint.lines().count(), 1, "{complaint}");
    assert!(
        complaint.contains(&directory) && complaint.contains("another"),
        "{complaint}"
    );
    Api::new(&holder, "/v2").fill("unharmed", 1).await;
}

#[tokio::test]
async fn a_flag_beats_a_variable_which_beats_the_file() {
    let mut node =
        configured("default-message-ttl = 1001\nmax-post-bytes = 1001\nmax-page-limit = 11\n");
    node.environment
        .push(("QUORATE_DEFAULT_MESSAGE_TTL".into(), "1002".into()));
    node.environment
        .push(("QUORATE_MAX_POST_BYTES".into(), "1002".into()));
    node.add_flags(&["--default-message-ttl", "1003"]);
    node.start();
    node.wait_until_ready().await;

    let api = Api::new(&node, "/v2");
    let metadata = api.call("GET q").await.json();
    assert!(
        metadata["_default_message_ttl"] == 1003 && metadata["_max_messages_post_size"] == 1002,
        "{metadata}"
    );
    api.call("GET ?limit=12").await.is(400).naming(&["11"]);
}

#[tokio::test]
async fn a_config_file_is_read_however_it_was_saved() {
    for (form, file) in saved_forms("default-message-ttl = 777\n# Café\nchecksums = true\n") {
        let mut node = configured(file);
        node.start();
        node.wait_until_ready().await;
        let api = Api::new(&node, "/v2");
        api.post("q", r#"{"body": 0}"#).await;
        let message = api.claim("q", 1).await.messages().remove(0);
        assert!(
            message["ttl"] == 777 && message["checksum"].is_string(),
            "{form}: {message}"
        );
    }
}

#[tokio::test]
async fn bench_reports_in_json_and_cleans_up() {
    let node = start(&[]).await;
    let command = format!(
        "bench --json --url {} --producers 2 --consumers 2 --batch 5 --body-size 64 \
         --messages 100 --duration 600",
        node.url()
    );
    let report: Value = serde_json::from_str(
        &run(&command.split(' ').collect::<Vec<_>>())
            .await
            .succeeded(),
    )
    .unwrap();
    assert!(
        report["posted"] == 100 && report["deleted"] == 100 && report["errors"] == 0,
        "{report}"
    );
    assert!(report["messages_per_second"].is_number(), "{report}");

    for operation in ["post", "claim", "delete"] {
        let [p50, p99] = ["p50_ms", "p99_ms"].map(|key| report[operation][key].as_f64().unwrap());
        assert!(0.0 < p50 && p50 <= p99, "{report}");
    }
    Api::new(&node, "/v1").call("GET").await.is(204);
}
