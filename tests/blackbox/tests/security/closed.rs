//! A node without authentication keeps to its own machine, and away from other sites' pages.

use std::net::{Ipv4Addr, TcpListener};

use quorate_harness::{Node, Port, finish, quorate, run};
use tempfile::TempDir;
use tokio::net::TcpStream;

use crate::support::*;

fn everywhere(port: &Port) -> String {
    format!("0.0.0.0:{}", port.number)
}

/// A lone node whose API and peer port both listen on every address.
async fn exposed_node(flags: &[&str]) -> Node {
    let mut node = Node::new(1, &[&PATIENT[..2], flags].concat());
    node.listen_ip = Ipv4Addr::UNSPECIFIED;
    let peers = format!("1={}", node.peer.address());
    node.add_flags(&["--peer-listen", &everywhere(&node.peer), "--peers", &peers]);

    node.start();
    node.wait_until_ready().await;
    node
}

#[tokio::test]
async fn the_network_is_refused_before_any_port_is_bound() {
    let api = Port::reserve();
    let peer = Port::reserve();
    let root = TempDir::new().unwrap();

    // With the ports taken, a node that bound first would complain of that, and none can stay up.
    let _taken = [&api, &peer].map(|port| TcpListener::bind(port.address()).unwrap());
    let open_api = everywhere(&api);
    let open_peer = everywhere(&peer);
    let own = api.address();
    let api_advice = [
        "--admin-token-file",
        "--keystone-url",
        "--allow-unauthenticated",
    ];
    let peer_advice = [
        "quorate certs",
        "--peer-ca",
        "--allow-unauthenticated-peers",
    ];
    let cases = [
        (format!("--listen {open_api}"), api_advice),
        (
            format!("--listen {open_api} --allow-unauthenticated=false"),
            api_advice,
        ),
        (
            format!("--listen {open_api} --allow-unauthenticated-peers"),
            api_advice,
        ),
        (
            format!("--listen {own} --peer-listen {open_peer}"),
            peer_advice,
        ),
        (
            format!("--listen {own} --peer-listen {open_peer} --join"),
            peer_advice,
        ),
        (
            format!("--listen {own} --peer-listen {open_peer} --allow-unauthenticated"),
            peer_advice,
        ),
        (
            format!("--listen {own} --peer-listen {open_peer} --admin-token {ADMIN_TOKEN}"),
            peer_advice,
        ),
    ];
    for (flags, advice) in cases {
        let mut command = quorate();
        command
            .arg("serve")
            .args(flags.split(' '))
            .arg("--data-dir")
            .arg(root.path().join("data"));
        assert_names(&finish(command).await.failed(), &advice);
        assert!(!root.path().join("data").exists(), "{flags}");
    }
}

#[tokio::test]
async fn both_ports_can_be_opened_on_purpose() {
    let opt_outs = ["--allow-unauthenticated", "--allow-unauthenticated-peers"];
    let node = exposed_node(&opt_outs).await;
    let anyone = Caller::anonymous(&node);

    anyone.post("q", "hello").await.is(201);
    anyone
        .with("origin", "https://other.example")
        .post("q", "from a page")
        .await
        .is(403);
    assert!(TcpStream::connect(node.peer.address()).await.is_ok());
}

#[tokio::test]
async fn with_authentication_no_opt_out_is_needed() {
    let certs = TempDir::new().unwrap();
    run(&["certs", "1", "--out", certs.path().to_str().unwrap()])
        .await
        .succeeded();

    let [ca, cert, key] = ["ca.crt", "node-1.crt", "node-1.key"]
        .map(|name| certs.path().join(name).display().to_string());
    let credentials = [
        "--admin-token",
        ADMIN_TOKEN,
        "--peer-ca",
        &ca,
        "--peer-cert",
        &cert,
        "--peer-key",
        &key,
    ];
    let node = exposed_node(&credentials).await;
    let anyone = Caller::anonymous(&node);

    anyone.post("q", "hello").await.is(401);
    anyone
        .with("x-auth-token", ADMIN_TOKEN)
        .post("q", "hello")
        .await
        .is(201);
}

#[tokio::test]
async fn an_open_node_refuses_the_pages_of_other_sites() {
    const BROWSER: (&str, &str) = (
        "user-agent",
        "Mozilla/5.0 (X11; Linux x86_64) Gecko/20100101 Firefox/140.0",
    );
    let node = open_node(&["--cors-origins", "https://listed.example"]).await;
    let port = node.api.number;
    let own = node.url();
    let local = format!("localhost:{port}");
    let foreign = format!("other.example:{port}");
    let local_origin = format!("http://{local}");
    let foreign_origin = format!("http://{foreign}");
    let caller = |headers: &[(&'static str, &str)]| {
        headers
            .iter()
            .fold(Caller::anonymous(&node), |caller, (name, value)| {
                caller.with(name, value)
            })
    };
    let refused: [&[(&str, &str)]; 10] = [
        &[("origin", "https://other.example")],
        &[("origin", "null")],
        &[("origin", "http://127.0.0.1:1")],
        &[("origin", "https://listed.example.other.example")],
        &[BROWSER, ("sec-fetch-site", "cross-site")],
        // A name that has been pointed at 127.0.0.1 makes the page's origin the node's own.
        &[("host", &foreign), ("origin", &foreign_origin)],
        &[("host", &foreign), BROWSER],
        &[("host", &foreign), ("sec-fetch-site", "same-origin")],
        &[("host", "localhost.other.example"), BROWSER],
        &[("host", "127.0.0.1.other.example"), BROWSER],
    ];
    for headers in refused {
        assert_eq!(
            caller(headers).post("q", "refused").await.status(),
            403,
            "{headers:?}"
        );
        for request in ["GET /v2/queues", "GET /admin/backup"] {
            assert_eq!(
                caller(headers).call(request).await.status(),
                403,
                "{request} {headers:?}"
            );
        }
    }

    let served: [&[(&str, &str)]; 7] = [
        &[("host", &foreign)],
        &[
            ("host", "queue.internal"),
            ("user-agent", "python-requests/2.32.3"),
        ],
        &[
            ("host", "queue.internal"),
            ("user-agent", "node"),
            ("accept-language", "*"),
            ("sec-fetch-mode", "cors"),
        ],
        &[BROWSER, ("sec-fetch-site", "none")],
        &[BROWSER, ("origin", &own)],
        &[BROWSER, ("host", &local), ("origin", &local_origin)],
        &[BROWSER, ("origin", "https://listed.example")],
    ];
    for headers in served {
        assert_eq!(
            caller(headers).post("q", "served").await.status(),
            201,
            "{headers:?}"
        );
    }
    assert_eq!(caller(&[]).bodies("q").await, vec!["served"; served.len()]);
}
