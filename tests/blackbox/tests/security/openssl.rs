//! Certificates that OpenSSL makes, as an operator's own CA would.

use std::ops::Range;
use std::path::Path;
use std::process::Command;

use jiff::{SignedDuration, Timestamp};
use quorate_harness::write_file;
use tempfile::TempDir;

pub const DAY_S: i64 = 86_400;
pub const AUTHORITY: &str = "basicConstraints=critical,CA:TRUE\nkeyUsage=keyCertSign";
pub const NODE: &str = "subjectAltName=DNS:peer.quorate.internal,DNS:localhost,IP:127.0.0.1\n\
    extendedKeyUsage=serverAuth,clientAuth";
pub const P256: &str = "genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256";

const CONFIG: &str = "[ca]\ndefault_ca=own\n[own]\ndatabase=index\nnew_certs_dir=.\n\
    serial=serial\ndefault_md=default\nunique_subject=no\npolicy=any\n[any]\n";

/// It is written as `NAME.crt` and `NAME.key`.
pub struct Wanted<'a> {
    pub name: &'a str,
    /// Its own name for one that signs itself.
    pub issuer: &'a str,
    pub subject: String,
    pub key_command: &'a str,
    pub extensions: &'a str,
    /// In seconds from now.
    pub valid_s: Range<i64>,
}

impl<'a> Wanted<'a> {
    pub fn authority(name: &'a str, issuer: &'a str) -> Self {
        Self {
            name,
            issuer,
            subject: format!("/CN={name}"),
            key_command: P256,
            extensions: AUTHORITY,
            valid_s: -9 * DAY_S..90 * DAY_S,
        }
    }

    pub fn node(name: &'a str, issuer: &'a str, valid_s: Range<i64>) -> Self {
        Self {
            extensions: NODE,
            valid_s,
            ..Self::authority(name, issuer)
        }
    }
}

pub struct OpenSsl(TempDir);

impl OpenSsl {
    pub fn new() -> Self {
        let this = Self(TempDir::new().unwrap());
        write_file(this.directory(), "config", CONFIG);
        write_file(this.directory(), "index", "");
        this
    }

    /// Gives the Unix time at which it expires.
    pub fn make(&self, wanted: Wanted<'_>) -> i64 {
        let Wanted { name, issuer, .. } = wanted;
        self.run(&format!("{} -out {name}.key", wanted.key_command));
        self.run(&format!(
            "req -new -utf8 -key {name}.key -subj {} -out request",
            wanted.subject
        ));

        let now = Timestamp::now();
        let [start, end] = [wanted.valid_s.start, wanted.valid_s.end]
            .map(|offset_s| now + SignedDuration::from_secs(offset_s));
        let date = |time: Timestamp| time.strftime("%Y%m%d%H%M%SZ").to_string();
        let signer = if issuer == name {
            "-selfsign".into()
        } else {
            format!("-cert {issuer}.crt")
        };
        write_file(self.directory(), "extensions", wanted.extensions);
        self.run(&format!(
            "ca -batch -config config -notext -preserveDN -rand_serial -extfile extensions \
             -in request -out {name}.crt -keyfile {issuer}.key {signer} -startdate {} -enddate {}",
            date(start),
            date(end)
        ));
        end.as_second()
    }

    /// Runs `openssl` in the directory, and fails the test if it fails.
    pub fn run(&self, arguments: &str) {
        let output = Command::new("openssl")
            .args(arguments.split(' '))
            .current_dir(self.directory())
            .output()
            .expect("these tests need the openssl command");
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "openssl {arguments}: {complaint}");
    }

    /// Makes the file `name` from these, one after the other. A reader never sees half of it.
    pub fn join(&self, name: &str, parts: &[&str]) {
        let read = |part: &&str| std::fs::read(self.path(part)).unwrap();
        let bytes: Vec<u8> = parts.iter().flat_map(read).collect();
        let partial = write_file(self.directory(), "partial", bytes);
        std::fs::rename(partial, self.path(name)).unwrap();
    }

    pub fn path(&self, name: &str) -> String {
        self.directory().join(name).display().to_string()
    }

    pub fn directory(&self) -> &Path {
        self.0.path()
    }
}
