//! A node's certificate with the intermediates that it sends, and whether a caller would take them.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use prometheus::{IntGaugeVec, register_int_gauge_vec};
use rustls::RootCertStore;
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::ParsedCertificate;
use time::OffsetDateTime;

use crate::files::{PemFile, TlsError};
use crate::handshake;
use crate::x509::Certificate;

static EXPIRY: LazyLock<IntGaugeVec> = LazyLock::new(|| {
    register_int_gauge_vec!(
        "quorate_tls_certificate_expiry_timestamp_seconds",
        "When the certificate in use expires, in Unix time.",
        &["use"]
    )
    .expect("registered once")
});

#[derive(Clone)]
pub(crate) struct Chain {
    path: PathBuf,
    /// At least one. The node's own is the first.
    certificates: Vec<Certificate>,
}

impl Chain {
    pub fn parse(file: &PemFile) -> Result<Self, TlsError> {
        Ok(Self {
            path: file.path.clone(),
            certificates: file.parsed_certificates()?,
        })
    }

    pub fn leaf(&self) -> &Certificate {
        &self.certificates[0]
    }

    pub fn to_der(&self) -> Vec<CertificateDer<'static>> {
        self.certificates.iter().map(|it| it.der.clone()).collect()
    }

    pub fn check_dates(&self) -> Result<(), TlsError> {
        let names = ["the certificate", "the certificate of its issuer"];
        for (certificate, name) in self.leaf_and_issuer().zip(names) {
            let checked = certificate.check_dates();
            checked.map_err(|problem| self.unusable(format!("{name} {problem}")))?;
        }
        Ok(())
    }

    /// Whether one of `roots` vouches for it as a server's, whatever today's date is.
    pub fn verify(&self, roots: &RootCertStore) -> Result<(), rustls::Error> {
        let chain = self.to_der();
        verify_server_cert_signed_by_trust_anchor(
            &ParsedCertificate::try_from(&chain[0])?,
            roots,
            &chain[1..],
            self.nearest_valid_time(),
            handshake::provider().signature_verification_algorithms.all,
        )
    }

    /// Whether the two meet at some CA, so that a new intermediate under the old root counts.
    pub fn shares_authority_with(&self, other: &Self) -> bool {
        let is_shared = |own: &Certificate| {
            let mut others = other.certificates.iter();
            others.any(|other| own.has_issuer_of(other))
        };
        self.certificates.iter().any(is_shared)
    }

    /// Now, or else the nearest time at which it is valid.
    pub fn nearest_valid_time(&self) -> UnixTime {
        let time = self
            .leaf_and_issuer()
            .fold(OffsetDateTime::now_utc(), |time, certificate| {
                time.min(certificate.not_after).max(certificate.not_before)
            });
        let unix_s = u64::try_from(time.unix_timestamp()).unwrap_or(0);
        UnixTime::since_unix_epoch(Duration::from_secs(unix_s))
    }

    /// Sets the metric. `port` is its label.
    pub fn report_expiry(&self, port: &str) {
        let ends = self.leaf_and_issuer().map(|it| it.not_after);
        let first_end = ends.min().unwrap_or(self.leaf().not_after);
        EXPIRY
            .with_label_values(&[port])
            .set(first_end.unix_timestamp());
    }

    pub fn unusable(&self, cause: impl ToString) -> TlsError {
        TlsError::new(&self.path, cause)
    }

    /// Those whose dates always count. Further up, a chain may hold an expired cross-signature that
    /// clients do without.
    fn leaf_and_issuer(&self) -> impl Iterator<Item = &Certificate> {
        let issuer = self.certificates.get(1);
        let issuer = issuer.filter(|issuer| self.leaf().is_issued_by(issuer));
        std::iter::once(self.leaf()).chain(issuer)
    }
}
