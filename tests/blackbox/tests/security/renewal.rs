//! A running node's certificate is replaced: by one that callers would take, or by one they would
//! not.

use std::io;

use quorate_harness::{Node, client, eventually};
use quorate_tls::{PeerTls, RootCertificates};
use tokio::net::TcpStream;

use crate::openssl::*;
use crate::support::*;

const EXPIRY: &str = "quorate_tls_certificate_expiry_timestamp_seconds";

/// A node with one certificate for both ports, from the CA `old`.
struct Rig {
    node: Node,
    openssl: OpenSsl,
    first_expiry: i64,
}

impl Rig {
    async fn new(has_peer_port: bool) -> Self {
        let openssl = OpenSsl::new();
        openssl.make(Wanted::authority("old", "old"));
        // As with two CAs from `quorate certs`, only the keys differ.
        openssl.make(Wanted {
            subject: "/CN=old".into(),
            ..Wanted::authority("new", "new")
        });
        openssl.make(Wanted::node("visitor", "old", -DAY_S..DAY_S));
        let first_expiry = openssl.make(Wanted::node("first", "old", -DAY_S..DAY_S));
        openssl.join("node.pem", &["first.crt", "first.key"]);
        openssl.join("peer-ca.crt", &["old.crt"]);
        openssl.join("both.crt", &["old.crt", "new.crt"]);

        let pem = openssl.path("node.pem");
        let mut node = Node::new(1, &PATIENT);
        node.add_flags(&["--tls-cert", &pem, "--tls-key", &pem]);
        if has_peer_port {
            node.add_flags(&["--peer-cert", &pem, "--peer-key", &pem]);
            node.add_flags(&["--peer-ca", &openssl.path("peer-ca.crt")]);
            node.add_flags(&["--peer-listen", &node.peer.address()]);
        }
        node.start();
        node.wait_for_log("serving").await;
        Self {
            node,
            openssl,
            first_expiry,
        }
    }

    /// Gives its expiry.
    fn install(&self, wanted: Wanted<'_>) -> i64 {
        let parts = ["crt", "key"].map(|extension| format!("{}.{extension}", wanted.name));
        let expiry = self.openssl.make(wanted);
        self.openssl.join("node.pem", &[&parts[0], &parts[1]]);
        expiry
    }

    /// For a client of the API and a peer that trust only this file.
    async fn shake_hands(&self, authority: &str) -> io::Result<()> {
        let api = TcpStream::connect(self.node.api.address()).await?;
        self.roots(authority).connect("localhost", api).await?;

        let [authority, cert, key] =
            [authority, "visitor.crt", "visitor.key"].map(|name| self.openssl.path(name).into());
        let peer = TcpStream::connect(self.node.peer.address()).await?;
        let visitor = PeerTls::load(authority, cert, key).unwrap();
        visitor.connect(peer).await.map(drop)
    }

    async fn wait_for_expiry(&self, ports: &[&str], expiry: i64) {
        let url = format!("https://{}", self.node.api.address());
        let caller = Caller(client(&url).with_root_certificates(self.roots("both.crt")));
        eventually(&format!("{ports:?} expire at {expiry}"), async || {
            let text = caller.call("GET /metrics").await.is(200).text();
            let has = |port| text.contains(&format!("{EXPIRY}{{use=\"{port}\"}} {expiry}\n"));
            ports.iter().all(has).then_some(())
        })
        .await;
    }

    async fn wait_for_refusals(&self, cause: &str, count: usize) {
        eventually(&format!("the log says {cause:?}"), async || {
            let log = self.node.log();
            let is_refusal = |line: &&str| line.contains("keeping the old") && line.contains(cause);
            (log.lines().filter(is_refusal).count() == count).then_some(())
        })
        .await;
    }

    fn roots(&self, name: &str) -> RootCertificates {
        RootCertificates::new(Some(self.openssl.path(name).as_ref())).unwrap()
    }
}

#[tokio::test]
async fn a_certificate_that_callers_would_refuse_is_not_taken() {
    let rig = Rig::new(true).await;
    for (issuer, valid_s, cause) in [
        ("old", -2 * DAY_S..-DAY_S, "expired at"),
        ("old", DAY_S..2 * DAY_S, "is not valid until"),
        ("new", -DAY_S..2 * DAY_S, "from another CA"),
    ] {
        rig.install(Wanted::node("bad", issuer, valid_s));
        rig.wait_for_refusals(cause, 2).await;
        rig.shake_hands("old.crt").await.unwrap();
        rig.wait_for_expiry(&["api", "peer"], rig.first_expiry)
            .await;
    }

    // One that is a little early is taken when its time comes.
    let expiry = rig.install(Wanted::node("early", "old", 3..3 * DAY_S));
    rig.wait_for_expiry(&["api", "peer"], expiry).await;
    rig.shake_hands("old.crt").await.unwrap();
}

#[tokio::test]
async fn the_ca_is_changed_on_purpose_by_trusting_both_first() {
    let rig = Rig::new(true).await;
    rig.openssl.join("peer-ca.crt", &["new.crt"]);
    rig.wait_for_refusals("put both in that file", 1).await;

    // All the files are now those of another cluster.
    let expiry = rig.install(Wanted::node("second", "new", -DAY_S..2 * DAY_S));
    rig.wait_for_refusals("than the certificate in use", 2)
        .await;
    rig.shake_hands("old.crt").await.unwrap();

    rig.openssl.join("peer-ca.crt", &["both.crt"]);
    rig.wait_for_expiry(&["api", "peer"], expiry).await;
    rig.shake_hands("new.crt").await.unwrap();
    assert!(rig.shake_hands("old.crt").await.is_err());
}

#[tokio::test]
async fn the_api_takes_a_new_intermediate_as_it_runs_and_a_new_root_at_a_restart() {
    let mut rig = Rig::new(false).await;
    let expiry = rig.openssl.make(Wanted::authority("middle", "old"));
    let outlasting = Wanted::node("second", "middle", -DAY_S..100 * DAY_S);
    rig.openssl.make(outlasting);
    let parts = ["second.crt", "middle.crt", "second.key"];
    rig.openssl.join("node.pem", &parts);
    rig.wait_for_expiry(&["api"], expiry).await;

    let expiry = rig.install(Wanted::node("third", "new", -DAY_S..3 * DAY_S));
    rig.wait_for_refusals("restart the node", 1).await;
    rig.node.kill();
    rig.node.start();
    rig.wait_for_expiry(&["api"], expiry).await;
}

#[tokio::test]
async fn a_node_that_starts_with_an_expired_certificate_says_so_and_takes_any_valid_one() {
    let mut rig = Rig::new(false).await;
    rig.node.kill();
    rig.install(Wanted::node("stale", "old", -2 * DAY_S..-DAY_S));
    rig.node.start();
    rig.node.wait_for_log("TLS connections will fail").await;

    let expiry = rig.install(Wanted::node("second", "new", -DAY_S..2 * DAY_S));
    rig.wait_for_expiry(&["api"], expiry).await;
}
