//! A node without authentication keeps to its own machine, and away from other sites' pages.

use std::net::TcpListener;
use std::process::Child;

use quorate_harness::{Port, client, eventually, finish, quorate, run};
use tempfile::TempDir;
use tokio::net::TcpStream;

use crate::support::*;

fn everywhere(port: &Port) -> String {
    format!("0.0.0.0:{}", port.number)
}

/// The harness's nodes choose their own `--listen`.
struct Server {
    process: Child,
    _data: TempDir,
}

impl Server {
    async fn start(api: &Port, flags: &[&str]) -> (Self, Caller) {
        let (mut command, data) = (quorate(), TempDir::new().unwrap());
        command
            .args(["serve", "--log-level", "warn", "--data-dir"])
            .arg(data.path())
            .args(&PATIENT[..2])
            .args(flags);
        let mut server = Self {
            process: command.spawn().unwrap(),
            _data: data,
        };
        let mut client = client(&api.address());
        eventually("the node is ready", async || {
            assert_eq!(
                server.process.try_wait().unwrap(),
                None,
                "{flags:?} was refused"
            );
            client
                .get("/readyz")
                .send()
                .await
                .ok()
                .filter(|reply| reply.status == 200)
        })
        .await;
        (server, Caller(client))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
    }
}

#[tokio::test]
async fn the_network_is_refused_before_any_port_is_bound() {
    let (api, peer, root) = (Port::reserve(), Port::reserve(), TempDir::new().unwrap());
    // With the ports taken, a node that bound first would complain of that, and none can stay up.
    let _taken = [&api, &peer].map(|port| TcpListener::bind(port.address()).unwrap());
    let (open_api, open_peer, own) = (everywhere(&api), everywhere(&peer), api.address());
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
    let (api, peer) = (Port::reserve(), Port::reserve());
    let (listen, peer_listen, peers) = (
        everywhere(&api),
        everywhere(&peer),
        format!("1={}", peer.address()),
    );
    let addresses = [
        "--listen",
        &listen,
        "--peer-listen",
        &peer_listen,
        "--peers",
        &peers,
    ];
    let opt_outs = ["--allow-unauthenticated", "--allow-unauthenticated-peers"];
    let (_server, anyone) = Server::start(&api, &[&addresses[..], &opt_outs].concat()).await;
    anyone.post("q", "hello").await.is(201);
    anyone
        .with("origin", "https://other.example")
        .post("q", "from a page")
        .await
        .is(403);
    assert!(TcpStream::connect(peer.address()).await.is_ok());
}

#[tokio::test]
async fn with_authentication_no_opt_out_is_needed() {
    let (api, peer, certs) = (Port::reserve(), Port::reserve(), TempDir::new().unwrap());
    run(&["certs", "1", "--out", certs.path().to_str().unwrap()])
        .await
        .succeeded();
    let [ca, cert, key] = ["ca.crt", "node-1.crt", "node-1.key"]
        .map(|name| certs.path().join(name).display().to_string());
    let (listen, peer_listen, peers) = (
        everywhere(&api),
        everywhere(&peer),
        format!("1={}", peer.address()),
    );
    let addresses = [
        "--listen",
        &listen,
        "--peer-listen",
        &peer_listen,
        "--peers",
        &peers,
    ];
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
    let (_server, anyone) = Server::start(&api, &[&addresses[..], &credentials].concat()).await;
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
    let (own, local, foreign) = (
        node.url(),
        format!("localhost:{port}"),
        format!("other.example:{port}"),
    );
    let (local_origin, foreign_origin) = (format!("http://{local}"), format!("http://{foreign}"));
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
