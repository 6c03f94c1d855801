//! Reads PEM files.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::x509::Certificate;

const FILE_BYTES_MAX: u64 = 4 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// A file that cannot be read, written or used. The message never quotes the file.
#[derive(Debug, thiserror::Error)]
#[error("cannot use {path:?}: {cause}")]
pub struct TlsError {
    path: PathBuf,
    cause: String,
}

impl TlsError {
    pub(crate) fn new(path: &Path, cause: impl ToString) -> Self {
        Self {
            path: path.to_owned(),
            cause: cause.to_string(),
        }
    }
}

/// A file's contents. The parser's own errors are left out of ours, since they can quote a line of
/// a key.
#[derive(PartialEq)]
pub(crate) struct PemFile {
    pub path: PathBuf,
    pub bytes: Vec<u8>,
}

impl PemFile {
    pub fn read(path: &Path) -> Result<Self, TlsError> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(FILE_BYTES_MAX).read_to_end(&mut bytes))
            .map_err(|error| TlsError::new(path, error))?;

        let bytes = bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&bytes);
        Ok(Self {
            path: path.to_owned(),
            bytes: bytes.to_vec(),
        })
    }

    /// At least one.
    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        let parsed: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&self.bytes).collect();
        match parsed {
            Ok(chain) if !chain.is_empty() => Ok(chain),
            _ => Err(self.unusable("it holds no certificate in PEM form")),
        }
    }

    /// At least one.
    pub fn parsed_certificates(&self) -> Result<Vec<Certificate>, TlsError> {
        let parsed = self.certificates()?.into_iter().map(Certificate::parse);
        parsed
            .collect::<Result<_, _>>()
            .map_err(|_| self.unusable("it holds a certificate that is not valid X.509"))
    }

    pub fn root_store(&self) -> Result<RootCertStore, TlsError> {
        let mut roots = RootCertStore::empty();
        for root in self.certificates()? {
            roots.add(root).map_err(|error| self.unusable(error))?;
        }
        Ok(roots)
    }

    pub fn private_key(&self) -> Result<PrivateKeyDer<'static>, TlsError> {
        PrivateKeyDer::from_pem_slice(&self.bytes)
            .map_err(|_| self.unusable("it holds no unencrypted private key in PEM form"))
    }

    /// For a key that rustls would not take together with `certificate`.
    pub fn unusable_with(&self, certificate: &Self, error: rustls::Error) -> TlsError {
        match error {
            rustls::Error::InconsistentKeys(_) => {
                self.unusable(format!("it is not the key of {:?}", certificate.path))
            }
            rustls::Error::InvalidCertificate(_) => certificate.unusable(error),
            _ => self.unusable(error),
        }
    }

    pub fn unusable(&self, cause: impl ToString) -> TlsError {
        TlsError::new(&self.path, cause)
    }
}
