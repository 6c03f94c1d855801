//! SIGHUP: a node reads its files again, and goes on.

use std::io::Write;
use std::process::Command;

use quorate_harness::{Node, Signal};
use tempfile::TempDir;

use crate::openssl::{OpenSsl, Wanted};
use crate::support::*;

const LIST: &str = "GET /v2/queues";

#[tokio::test]
async fn the_admin_token_is_replaced_and_a_bad_file_keeps_the_old_one() {
    let files = TempDir::new().unwrap();
    let [old, new] = [marker(), marker()];
    let path = write_file(files.path(), "token", &old);
    let node = open_node(&["--admin-token-file", &path]).await;
    let [holds_old, holds_new] = [&old, &new].map(|token| Caller::holding(&node, token));

    for bad in ["", "short"] {
        std::fs::write(&path, bad).unwrap();
        let log = hang_up(&node).await;
        assert_names(&log, &["keeping the old value", "--admin-token-file"]);
        holds_old.call(LIST).await.is(200);
    }
    std::fs::remove_file(&path).unwrap();
    assert_names(&hang_up(&node).await, &["keeping the old value", &path]);
    holds_old.call(LIST).await.is(200);
    Caller::anonymous(&node).call(LIST).await.is(401);

    std::fs::write(&path, &new).unwrap();
    let log = hang_up(&node).await;
    assert_names(&log, &["read the file again", "--admin-token-file"]);
    holds_new.call(LIST).await.is(200);
    holds_old.call(LIST).await.is(401);
    assert!(!node.log().contains(&old) && !node.log().contains(&new));
}

#[tokio::test]
async fn the_log_says_what_was_taken_and_what_needs_a_restart() {
    let openssl = OpenSsl::new();
    openssl.make(Wanted::authority("ca", "ca"));
    let ca = openssl.path("ca.crt");
    let keys = write_file(openssl.directory(), "keys", encryption_key());
    let config = write_file(openssl.directory(), "config.toml", "checksums = true");
    let flags = ["--notify-ca", &ca, "--encryption-key-file", &keys];
    let node = open_node(&[&flags[..], &["--config", &config]].concat()).await;
    let log = hang_up(&node).await;
    assert_eq!(log.matches("unchanged").count(), 3, "{log}");

    openssl.make(Wanted::authority("ca", "ca"));
    let new_key = encryption_key();
    std::fs::write(&keys, &new_key).unwrap();
    std::fs::write(&config, "checksums = true\nidle_timeout = 9").unwrap();
    let log = hang_up(&node).await;
    for words in [
        ["reloaded TLS", &ca],
        ["needs a restart", "--encryption-key-file"],
        ["needs a restart", "keys=\"idle_timeout\""],
    ] {
        let has_both = |line: &str| words.iter().all(|word| line.contains(word));
        assert!(log.lines().any(has_both), "{words:?} in {log}");
    }
    assert!(!log.contains(&new_key));

    std::fs::write(&config, "checksums =").unwrap();
    assert_names(&hang_up(&node).await, &["not valid TOML"]);
    assert!(node.is_ready().await);
}

#[tokio::test]
async fn a_node_that_is_still_reading_its_settings_survives_it() {
    let mut node = Node::new(1, &PATIENT);
    let pipe = node.root().join("config").display().to_string();
    let made = Command::new("mkfifo").arg(&pipe).status().unwrap();
    assert!(made.success());
    node.add_flags(&["--config", &pipe]);
    node.start();

    // This returns once the node has the other end open, and it then waits for the text.
    let mut writer = std::fs::File::options().write(true).open(&pipe).unwrap();
    node.signal(Signal::HUP);
    writer.write_all(b"checksums = true").unwrap();
    drop(writer);
    node.wait_until_ready().await;
}
