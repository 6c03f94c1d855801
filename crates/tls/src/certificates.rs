//! Makes a cluster's CA and its nodes' certificates.

use std::error::Error;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use pem::{EncodeConfig, LineEnding, Pem};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyIdMethod, KeyPair, KeyUsagePurpose,
};
use time::{Duration, OffsetDateTime};

use crate::chain::Chain;
use crate::files::{PemFile, TlsError};
use crate::issuer::Issuer;
use crate::peer::PEER_NAME;

const AUTHORITY_DAYS: u32 = 20 * 365;
/// Lets a node whose clock is a day behind accept a new certificate.
const BACKDATED: Duration = Duration::days(2);
const KEY_MODE: u32 = 0o600;
const CERTIFICATE_MODE: u32 = 0o644;

/// A cluster's CA, with the directory that holds its files and those that it issues.
pub struct Authority {
    directory: PathBuf,
    issuer: Issuer,
    /// Whether [`open`](Self::open) made it.
    pub is_new: bool,
}

impl Authority {
    /// Opens the CA in `directory`, or makes `ca.crt` and `ca.key` there.
    pub fn open(directory: &Path) -> Result<Self, TlsError> {
        std::fs::create_dir_all(directory).map_err(|error| TlsError::new(directory, error))?;
        let certificate_path = directory.join("ca.crt");
        let key_path = directory.join("ca.key");

        let is_new = !certificate_path.exists() && !key_path.exists();
        if is_new {
            let (certificate, key) =
                new_authority().map_err(|error| TlsError::new(&key_path, error))?;
            write(&key_path, &key.serialize_pem(), KEY_MODE)?;
            write(&certificate_path, &certificate.pem(), CERTIFICATE_MODE)?;
        }

        let certificates = PemFile::read(&certificate_path)?;
        Ok(Self {
            directory: directory.to_owned(),
            issuer: Issuer::load(&certificates, &PemFile::read(&key_path)?)?,
            is_new,
        })
    }

    /// The whole days until the CA expires. No certificate that it issues outlasts it.
    pub fn days_left(&self) -> i64 {
        (self.issuer.not_after() - OffsetDateTime::now_utc()).whole_days()
    }

    /// Writes `NAME.crt` and `NAME.key`, good for the peer port and, under `hosts`, for the API
    /// port. It writes nothing that does not verify.
    pub fn issue(&self, name: &str, hosts: &[String], days: u32) -> Result<(), TlsError> {
        let path = |extension| self.directory.join(format!("{name}.{extension}"));
        let (chain, key) = self
            .new_chain(name, hosts, days)
            .map_err(|error| TlsError::new(&path("crt"), error))?;

        let parsed = Chain::parse(&PemFile {
            path: path("crt"),
            bytes: chain.clone().into(),
        })?;
        let verified = self.issuer.as_root().and_then(|it| parsed.verify(&it));
        verified.map_err(|error| {
            let names = [&[PEER_NAME.to_owned()], hosts].concat().join(", ");
            let problem = format!("a certificate from it for {names} would not verify: {error}");
            TlsError::new(&self.directory.join("ca.crt"), problem)
        })?;

        write(&path("key"), &key.serialize_pem(), KEY_MODE)?;
        write(&path("crt"), &chain, CERTIFICATE_MODE)
    }

    /// A new certificate and the CA's intermediates, in PEM, and its key.
    fn new_chain(
        &self,
        name: &str,
        hosts: &[String],
        days: u32,
    ) -> Result<(String, KeyPair), Box<dyn Error>> {
        let mut parameters = parameters(name, [&[PEER_NAME.to_owned()], hosts].concat(), days)?;
        parameters.not_after = parameters.not_after.min(self.issuer.not_after());
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        parameters.extended_key_usages = vec![
            ExtendedKeyUsagePurpose::ServerAuth,
            ExtendedKeyUsagePurpose::ClientAuth,
        ];

        // Of the draft's issuer, only the id of its key stays in the certificate.
        let mut draft_issuer = CertificateParams::default();
        if let Some(id) = self.issuer.key_id() {
            parameters.use_authority_key_identifier_extension = true;
            draft_issuer.key_identifier_method = KeyIdMethod::PreSpecified(id);
        }
        let key = KeyPair::generate()?;
        let draft = parameters.signed_by(&key, &rcgen::Issuer::new(draft_issuer, &key))?;

        let mut chain = to_pem(&self.issuer.sign(draft.der())?);
        chain.extend(self.issuer.intermediates().map(|der| to_pem(der)));
        Ok((chain, key))
    }
}

fn new_authority() -> Result<(rcgen::Certificate, KeyPair), rcgen::Error> {
    let mut parameters = parameters("Quorate cluster CA", Vec::new(), AUTHORITY_DAYS)?;
    parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];

    let key = KeyPair::generate()?;
    Ok((parameters.self_signed(&key)?, key))
}

fn to_pem(certificate: &[u8]) -> String {
    let config = EncodeConfig::new().set_line_ending(LineEnding::LF);
    pem::encode_config(&Pem::new("CERTIFICATE", certificate), config)
}

fn parameters(
    common_name: &str,
    names: Vec<String>,
    days: u32,
) -> Result<CertificateParams, rcgen::Error> {
    let mut parameters = CertificateParams::new(names)?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters
        .distinguished_name
        .push(DnType::CommonName, common_name);

    let now = OffsetDateTime::now_utc();
    parameters.not_before = now - BACKDATED;
    parameters.not_after = now + Duration::days(days.into());
    Ok(parameters)
}

/// By a rename, so that a running node never reads half a file.
fn write(path: &Path, text: &str, mode: u32) -> Result<(), TlsError> {
    let partial = path.with_added_extension("partial");
    std::fs::remove_file(&partial).ok();

    let write_and_rename = || {
        let mut file = std::fs::File::options()
            .write(true)
            .create_new(true)
            .mode(mode)
            .open(&partial)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        std::fs::rename(&partial, path)
    };
    write_and_rename().map_err(|error| TlsError::new(path, error))
}
