//! TLS on the API port, and mutual TLS between nodes.

use std::error::Error;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http_body_util::Full;
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use quorate_harness::{Cluster, Node, PATIENCE, client, eventually, run};
use quorate_tls::{PeerTls, RootCertificates, Stream};
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::support::*;

/// What `quorate certs` writes.
struct Certs(TempDir);

impl Certs {
    async fn new(nodes: &[&str]) -> Self {
        let certs = Self(TempDir::new().unwrap());
        certs.issue(nodes).await;
        certs
    }

    async fn issue(&self, nodes: &[&str]) {
        run(&[&["certs", "--out", &self.path("")], nodes].concat())
            .await
            .succeeded();
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    fn pair(&self, id: u64) -> [String; 2] {
        ["crt", "key"].map(|extension| self.path(&format!("node-{id}.{extension}")))
    }

    fn roots(&self) -> RootCertificates {
        RootCertificates::new(Some(self.path("ca.crt").as_ref())).unwrap()
    }

    /// Puts a node's certificate and key where the node reads them.
    fn install(&self, node: &Node) -> [String; 2] {
        let [cert, key] = self
            .pair(node.id)
            .map(|path| std::fs::read_to_string(path).unwrap());
        [
            write_file(node.root(), "node.crt", &cert),
            write_file(node.root(), "node.key", &key),
        ]
    }
}

async fn shake_hands(node: &Node, roots: &RootCertificates, host: &str) -> std::io::Result<()> {
    roots
        .connect(host, TcpStream::connect(node.api.address()).await?)
        .await
        .map(drop)
}

#[tokio::test]
async fn one_command_makes_the_certificates_and_can_add_a_node() {
    let certs = Certs::new(&["1", "2"]).await;
    let read = |name| std::fs::read(certs.path(name)).unwrap();
    let before = ["ca.crt", "ca.key", "node-1.crt"].map(read);
    certs.issue(&["3"]).await;
    assert_eq!(["ca.crt", "ca.key", "node-1.crt"].map(read), before);
    assert!(read("node-1.key") != read("node-2.key") && read("node-2.key") != read("node-3.key"));

    for name in ["ca.key", "node-1.key", "node-3.key"] {
        assert_eq!(
            std::fs::metadata(certs.path(name))
                .unwrap()
                .permissions()
                .mode()
                & 0o077,
            0,
            "{name}"
        );
    }

    // Half a setup must not end as no TLS.
    let [cert, key] = certs.pair(1);
    let [_, other_key] = certs.pair(2);
    assert_names(
        &refusal_to_start(&["--tls-cert", &cert]).await,
        &["--tls-key"],
    );
    assert_names(
        &refusal_to_start(&["--tls-cert", &cert, "--tls-key", &other_key]).await,
        &[&other_key],
    );
    assert_names(
        &refusal_to_start(&["--peer-cert", &cert, "--peer-key", &key]).await,
        &["--peer-ca"],
    );
}

#[tokio::test]
async fn a_command_that_cannot_get_in_names_what_it_lacks() {
    let (certs, other) = tokio::join!(Certs::new(&["1"]), Certs::new(&["1"]));
    let mut node = Node::new(1, &["--admin-token", ADMIN_TOKEN]);
    let [cert, key] = certs.install(&node);
    node.add_flags(&["--tls-cert", &cert, "--tls-key", &key]);
    node.start();
    let address = node.api.address();
    let url = format!("https://{address}");
    let ca = certs.path("ca.crt");
    eventually("the node is ready", async || {
        let ready = run(&["ready", "--url", &url, "--ca", &ca]).await;
        (ready.code == Some(0)).then_some(())
    })
    .await;

    let said = run(&["ready", "--url", &address]).await.failed();
    assert_names(&said, &["https://"]);
    assert!(!said.contains("effect"), "{said}");

    let other_ca = other.path("ca.crt");
    let said = run(&["ready", "--url", &url, "--ca", &other_ca]).await;
    assert_names(&said.failed(), &["--ca", "QUORATE_CA"]);

    let file = certs.path("backup");
    for command in [["queue", "list"], ["backup", &file]] {
        let arguments = [&command[..], &["--url", &url, "--ca", &ca]].concat();
        let said = run(&arguments).await.failed();
        assert_names(&said, &["401", "--token-file", "QUORATE_TOKEN"]);

        let with_token = [&arguments[..], &["--token", "wrong"]].concat();
        let said = run(&with_token).await.failed();
        assert!(
            said.contains("401") && !said.contains("--token-file"),
            "{said}"
        );
    }
}

#[tokio::test]
async fn the_api_speaks_tls_and_takes_a_new_certificate_as_it_runs() {
    let (old, new) = tokio::join!(Certs::new(&["1=queue.example"]), Certs::new(&["1"]));
    let mut node = Node::new(1, &PATIENT[..2]);
    let [cert, key] = old.install(&node);
    let url = format!("https://{}", node.api.address());
    node.add_flags(&["--tls-cert", &cert, "--tls-key", &key]);
    node.start();
    Caller(client(&url).with_root_certificates(old.roots()))
        .post("q", "hello")
        .await
        .is(201);

    eventually("the name is accepted", async || {
        shake_hands(&node, &old.roots(), "queue.example").await.ok()
    })
    .await;
    assert!(
        shake_hands(&node, &old.roots(), "other.example")
            .await
            .is_err()
    );
    assert!(shake_hands(&node, &new.roots(), "localhost").await.is_err());

    let answer = node.client().get("/healthz").send().await;
    assert!(answer.and_then(|reply| reply.into_success()).is_err());
    run(&[
        "cluster",
        "status",
        "--url",
        &url,
        "--ca",
        &old.path("ca.crt"),
    ])
    .await
    .succeeded();
    assert_names(
        &run(&["cluster", "status", "--url", &url]).await.failed(),
        &["certificate"],
    );

    std::fs::write(&cert, "not a certificate").unwrap();
    node.wait_for_log(&cert).await;
    assert_eq!(
        Caller(client(&url).with_root_certificates(old.roots()))
            .bodies("q")
            .await,
        ["hello"]
    );

    old.issue(&["1=other.example"]).await;
    old.install(&node);
    eventually("the new name is accepted", async || {
        shake_hands(&node, &old.roots(), "other.example").await.ok()
    })
    .await;
    let by_old_name = shake_hands(&node, &old.roots(), "queue.example").await;
    assert!(by_old_name.is_err());
}

enum Visitor {
    WithoutTls,
    WithoutCertificate(RootCertificates),
    With(PeerTls),
}

impl Visitor {
    /// Trusts the cluster's CA whoever issued its own certificate, so that any refusal is the
    /// node's.
    fn with(issuer: &Certs, cluster: &Certs) -> Self {
        let [cert, key] = issuer.pair(3);
        Self::With(PeerTls::load(cluster.path("ca.crt").into(), cert.into(), key.into()).unwrap())
    }

    /// Makes a gRPC call with an empty message. Any answer at all, even a refusal, is `Ok`.
    async fn call(&self, node: &Node, method: &str) -> Result<(), Box<dyn Error>> {
        let stream = TcpStream::connect(node.peer.address()).await.unwrap();
        let stream = match self {
            Self::WithoutTls => Stream::Left(stream),
            Self::WithoutCertificate(roots) => roots.connect("localhost", stream).await?,
            Self::With(tls) => tls.connect(stream).await?,
        };
        let (mut sender, connection) =
            http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
        tokio::spawn(connection);

        let request = Request::post(format!(
            "http://{}/quorate.raft.Peer/{method}",
            node.peer.address()
        ));
        let request = request
            .header("content-type", "application/grpc")
            .body(Full::new(Bytes::from_static(&[0; 5])))?;
        timeout(PATIENCE, sender.send_request(request))
            .await
            .unwrap()?;
        Ok(())
    }
}

#[tokio::test]
async fn a_stranger_on_the_peer_port_can_neither_vote_nor_append() {
    let (ours, theirs) = tokio::join!(Certs::new(&["1", "2", "3"]), Certs::new(&["3"]));
    let mut cluster = Cluster::new(3, &PATIENT);
    for node in cluster.iter_mut() {
        let [cert, key] = ours.install(node);
        node.add_flags(&[
            "--peer-ca",
            &ours.path("ca.crt"),
            "--peer-cert",
            &cert,
            "--peer-key",
            &key,
        ]);
    }
    cluster.start_all().await;
    for node in cluster.iter() {
        Caller::anonymous(node).post("q", "before").await.is(201);
    }

    let member = Visitor::with(&ours, &ours);
    let strangers = [
        Visitor::WithoutTls,
        Visitor::WithoutCertificate(ours.roots()),
        Visitor::with(&theirs, &ours),
    ];
    for method in [
        "Survey",
        "RequestVote",
        "Append",
        "InstallSnapshot",
        "Propose",
        "Administer",
    ] {
        eventually("a member is answered", async || {
            member.call(&cluster[0], method).await.ok()
        })
        .await;
        for (index, stranger) in strangers.iter().enumerate() {
            assert!(
                stranger.call(&cluster[0], method).await.is_err(),
                "stranger {index} was answered on {method}"
            );
        }
    }

    // Even with a member's data directory, the holder of another CA's certificate makes no
    // majority.
    cluster[1].kill();
    cluster[2].kill();
    theirs.install(&cluster[2]);
    let both = [&ours, &theirs].map(|certs| std::fs::read(certs.path("ca.crt")).unwrap());
    let both = write_file(cluster[2].root(), "both.crt", both.concat());
    let mut flags = cluster[2].flags.iter_mut();
    *flags.find(|flag| flag.ends_with("ca.crt")).unwrap() = both;
    cluster[2].start();
    Caller::anonymous(&cluster[2]).call("GET /healthz").await;

    let first = Caller::anonymous(&cluster[0]);
    let third = Caller::anonymous(&cluster[2]);
    let attempt = async |caller: &Caller| {
        timeout(Duration::from_secs(5), caller.post("other", "no majority")).await
    };
    for answer in <[_; 2]>::from(tokio::join!(attempt(&first), attempt(&third)))
        .into_iter()
        .flatten()
    {
        answer.is(503);
    }

    ours.install(&cluster[2]);
    cluster[2].wait_until_ready().await;
    third.post("q", "after").await.is(201);
    assert_eq!(
        first.bodies("q").await,
        ["before", "before", "before", "after"]
    );
}
