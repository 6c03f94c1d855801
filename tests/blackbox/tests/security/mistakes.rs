//! A node's exit status tells a mistake in its settings, which is 2, from a fault that may pass.

use std::net::TcpListener;

use quorate_harness::{Node, run};

use crate::openssl::*;
use crate::support::*;

async fn assert_exits(node: &mut Node, status: i32, cause: &str) {
    node.start();
    assert_eq!(node.wait_for_exit().await, Some(status), "{:?}", node.flags);
    assert_names(node.log().lines().last().unwrap(), &[cause]);
}

#[tokio::test]
async fn every_file_that_is_missing_or_wrong_is_a_mistake() {
    let openssl = OpenSsl::new();
    openssl.make(Wanted::authority("ca", "ca"));
    openssl.make(Wanted::node("node", "ca", -DAY_S..DAY_S));
    write_file(openssl.directory(), "secret", marker());
    write_file(openssl.directory(), "binary", [0xff]);

    // Nothing is sent to these URLs.
    for flags in [
        "--config BAD",
        "--admin-token-file BAD",
        "--encryption-key-file BAD",
        "--signing-key-file BAD",
        "--notify-ca BAD",
        "--smtp-url smtps://me@localhost --smtp-password-file BAD",
        "--smtp-url smtps://localhost --smtp-ca BAD",
        "--keystone-url https://localhost --keystone-password-file BAD",
        "--keystone-url https://localhost --keystone-password-file ./secret --keystone-ca BAD",
        "--tls-cert BAD --tls-key ./node.key",
        "--tls-cert ./node.crt --tls-key BAD",
        "--peer-ca BAD --peer-cert ./node.crt --peer-key ./node.key",
        "--peer-ca ./ca.crt --peer-cert BAD --peer-key ./node.key",
        "--peer-ca ./ca.crt --peer-cert ./node.crt --peer-key BAD",
    ] {
        for bad in ["missing", "binary"] {
            let flags = flags.replace("./", &openssl.path(""));
            let flags = flags.replace("BAD", &openssl.path(bad));
            let mut node = Node::new(1, &Vec::from_iter(flags.split(' ')));
            assert_exits(&mut node, 2, &openssl.path(bad)).await;
            assert!(!node.data_dir().exists());
        }
    }

    openssl.make(Wanted::authority("ca", "ca"));
    let [ca, cert, key] = ["ca.crt", "node.crt", "node.key"].map(|name| openssl.path(name));
    let flags = ["--peer-ca", &ca, "--peer-cert", &cert, "--peer-key", &key];
    assert_exits(&mut Node::new(1, &flags), 2, "from another CA").await;
}

#[tokio::test]
async fn settings_that_do_not_go_together_are_a_mistake() {
    for (flags, cause) in [
        ("--admin-token short", "16 or more"),
        ("--keystone-url http://localhost", "--keystone-password"),
        ("--smtp-url nonsense", "--smtp-url"),
        ("--tls-key key", "--tls-cert"),
        ("--join", "--peer-listen"),
        ("--peers 2=localhost:1", "does not name this node"),
        ("--peer-listen 0.0.0.0:0", "--allow-unauthenticated-peers"),
        ("--min-subscription-ttl 9999", "default-subscription-ttl"),
        ("--trusted-proxies 10.0.0.0/33", "--trusted-proxies"),
        // The address is set aside for documentation, so no machine has it.
        (
            "--peer-listen 192.0.2.1:9888 --allow-unauthenticated-peers",
            "cannot listen",
        ),
    ] {
        let mut node = Node::new(1, &Vec::from_iter(flags.split(' ')));
        assert_exits(&mut node, 2, cause).await;
    }

    let mut node = Node::new(1, &[]);
    node.add_flags(&["--peer-listen", &node.api.address()]);
    assert_exits(&mut node, 2, "cannot share port").await;
}

#[tokio::test]
async fn a_wrong_data_directory_is_a_mistake() {
    let mut node = Node::new(1, &[]);
    std::fs::write(node.data_dir(), "a file").unwrap();
    assert_exits(&mut node, 2, "data").await;

    let mut node = open_node(&[]).await;
    node.kill();
    node.id = 2;
    assert_exits(&mut node, 2, "belongs to node 1").await;
}

#[tokio::test]
async fn a_port_or_a_directory_in_use_is_not() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let mut node = Node::new(1, &["--peer-listen", &address]);
    assert_exits(&mut node, 1, "in use").await;

    let node = open_node(&[]).await;
    let directory = node.data_dir().display().to_string();
    let second = run(&["serve", "--listen", "127.0.0.1:0", "--data-dir", &directory]).await;
    assert_eq!(second.code, Some(1), "{second:?}");
    assert_names(&second.stderr, &["in use by another process"]);
}
