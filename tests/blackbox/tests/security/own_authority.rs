//! `quorate certs` with a CA that it did not make.

use std::path::Path;

use quorate_harness::{Finished, Node, client, run};
use quorate_tls::{PeerTls, RootCertificates};
use tokio::net::TcpStream;

use crate::openssl::*;
use crate::support::*;

async fn issue(openssl: &OpenSsl) -> Finished {
    run(&["certs", "1", "2", "--out", &openssl.path("")]).await
}

/// By OpenSSL and by a node's two ports, for callers that trust only `root`.
async fn assert_verifies(openssl: &OpenSsl, root: &str) {
    for purpose in ["sslserver", "sslclient"] {
        openssl.run(&format!(
            "verify -x509_strict -purpose {purpose} -CAfile {root} -untrusted node-1.crt node-1.crt"
        ));
    }

    let [root, cert, key] = [root, "node-1.crt", "node-1.key"].map(|name| openssl.path(name));
    let mut node = Node::new(1, &PATIENT);
    node.add_flags(&["--tls-cert", &cert, "--tls-key", &key]);
    node.add_flags(&["--peer-cert", &cert, "--peer-key", &key, "--peer-ca", &root]);
    node.add_flags(&["--peer-listen", &node.peer.address()]);
    node.start();

    let roots = RootCertificates::new(Some(root.as_ref())).unwrap();
    let url = format!("https://{}", node.api.address());
    let caller = Caller(client(&url).with_root_certificates(roots));
    caller.call("GET /healthz").await;

    let [cert, key] = ["node-2.crt", "node-2.key"].map(|name| openssl.path(name).into());
    let second = PeerTls::load(root.into(), cert, key).unwrap();
    second.check_authority().unwrap();
    let stream = TcpStream::connect(node.peer.address()).await.unwrap();
    second.connect(stream).await.unwrap();
}

#[tokio::test]
async fn certificates_verify_whatever_the_name_and_the_key_of_the_ca() {
    let without_key_id = format!("{AUTHORITY}\nsubjectKeyIdentifier=none");
    for (key_command, subject, extensions) in [
        ("genrsa", "/C=DE/O=Müller/OU=a/OU=b/CN=Root", AUTHORITY),
        ("genrsa -traditional", "/DC=com/DC=example", AUTHORITY),
        ("ecparam -genkey -name secp384r1", "/O=a+CN=b", AUTHORITY),
        ("genpkey -algorithm ed25519", "/CN=Root", AUTHORITY),
        (P256, "/CN=Root", &without_key_id),
    ] {
        let openssl = OpenSsl::new();
        openssl.make(Wanted {
            key_command,
            subject: subject.into(),
            extensions,
            ..Wanted::authority("ca", "ca")
        });
        assert_names(&issue(&openssl).await.succeeded(), &["expires in 89 days"]);
        if extensions == AUTHORITY {
            assert_verifies(&openssl, "ca.crt").await;
        } else {
            // RFC 5280 wants the id, so only a lenient verifier takes this CA.
            openssl.run("verify -CAfile ca.crt node-1.crt");
        }
    }
}

#[tokio::test]
async fn an_intermediate_is_sent_along_to_those_who_know_only_the_root() {
    let openssl = OpenSsl::new();
    openssl.make(Wanted::authority("root", "root"));
    openssl.make(Wanted::authority("upper", "root"));
    openssl.make(Wanted::authority("ca", "upper"));
    openssl.join("ca.crt", &["root.crt", "ca.crt", "upper.crt"]);

    issue(&openssl).await.succeeded();
    assert_verifies(&openssl, "root.crt").await;
}

#[tokio::test]
async fn a_ca_that_cannot_issue_is_refused_and_nothing_is_written() {
    let openssl = OpenSsl::new();
    let assert_refused = async |words: &[&str]| {
        assert_names(&issue(&openssl).await.failed(), words);
        assert!(!Path::new(&openssl.path("node-1.key")).exists());
    };
    let good = || Wanted::authority("ca", "ca");

    openssl.make(good());
    openssl.run(&format!("{P256} -out ca.key"));
    assert_refused(&["ca.key", "not the key of", "ca.crt"]).await;

    let constrained = format!("{AUTHORITY}\nnameConstraints=permitted;DNS:example.com");
    for (extensions, cause) in [
        ("basicConstraints=CA:FALSE", "not a CA"),
        ("basicConstraints=CA:TRUE\nkeyUsage=cRLSign", "keyCertSign"),
        (&constrained, "would not verify"),
    ] {
        openssl.make(Wanted {
            extensions,
            ..good()
        });
        assert_refused(&["ca.crt", cause]).await;
    }

    for (valid_s, cause) in [
        (-2 * DAY_S..-DAY_S, "the CA expired at"),
        (DAY_S..2 * DAY_S, "the CA is not valid until"),
    ] {
        openssl.make(Wanted { valid_s, ..good() });
        assert_refused(&["ca.crt", cause]).await;
    }
}
