//! Makes a cluster's CA and its nodes' certificates.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use time::{Duration, OffsetDateTime};

use crate::files::{PemFile, TlsError};
use crate::peer::PEER_NAME;

const AUTHORITY_DAYS: u32 = 20 * 365;
/// Lets a node whose clock is a day behind accept a new certificate.
const BACKDATED: Duration = Duration::days(2);
const KEY_MODE: u32 = 0o600;
const CERTIFICATE_MODE: u32 = 0o644;

/// A cluster's CA, with the directory that holds its files and those that it issues.
pub struct Authority {
    directory: PathBuf,
    issuer: Issuer<'static, KeyPair>,
    /// Whether [`open`](Self::open) made it.
    pub is_new: bool,
}

impl Authority {
    /// Opens the CA in `directory`, or makes `ca.crt` and `ca.key` there.
    pub fn open(directory: &Path) -> Result<Self, TlsError> {
        std::fs::create_dir_all(directory).map_err(|error| TlsError::new(directory, error))?;
        let certificate_path = directory.join("ca.crt");
        let key_path = directory.join("ca.key");

        let mut parameters = parameters("Quorate cluster CA", Vec::new(), AUTHORITY_DAYS)
            .map_err(|error| TlsError::new(directory, error))?;
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];

        let is_new = !certificate_path.exists() && !key_path.exists();
        let key = if is_new {
            let made = KeyPair::generate().and_then(|key| Ok((parameters.self_signed(&key)?, key)));
            let (certificate, key) = made.map_err(|error| TlsError::new(&key_path, error))?;
            write(&key_path, &key.serialize_pem(), KEY_MODE)?;
            write(&certificate_path, &certificate.pem(), CERTIFICATE_MODE)?;
            key
        } else {
            PemFile::read(&certificate_path)?;
            let file = PemFile::read(&key_path)?;
            KeyPair::from_pem(&String::from_utf8_lossy(&file.bytes))
                .map_err(|_| file.unusable("it holds no key in PEM form"))?
        };

        Ok(Self {
            directory: directory.to_owned(),
            issuer: Issuer::new(parameters, key),
            is_new,
        })
    }

    /// Writes `NAME.crt` and `NAME.key`, good for the peer port and, under `hosts`, for the API
    /// port.
    pub fn issue(&self, name: &str, hosts: &[String], days: u32) -> Result<(), TlsError> {
        let path = |extension| self.directory.join(format!("{name}.{extension}"));
        let make = || {
            let mut parameters = parameters(name, [&[PEER_NAME.to_owned()], hosts].concat(), days)?;
            parameters.use_authority_key_identifier_extension = true;
            parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
            parameters.extended_key_usages = vec![
                ExtendedKeyUsagePurpose::ServerAuth,
                ExtendedKeyUsagePurpose::ClientAuth,
            ];
            let key = KeyPair::generate()?;
            Ok::<_, rcgen::Error>((parameters.signed_by(&key, &self.issuer)?, key))
        };

        let (certificate, key) = make().map_err(|error| TlsError::new(&path("crt"), error))?;
        write(&path("key"), &key.serialize_pem(), KEY_MODE)?;
        write(&path("crt"), &certificate.pem(), CERTIFICATE_MODE)
    }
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
