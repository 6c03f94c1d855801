//! A CA that signs certificates: one that `quorate certs` has made, or the operator's own.

use rustls::pki_types::{AlgorithmIdentifier, CertificateDer, alg_id};
use rustls::sign::Signer;
use rustls::{RootCertStore, SignatureScheme};
use time::OffsetDateTime;

use crate::files::{PemFile, TlsError};
use crate::handshake;
use crate::x509::{Certificate, signed_fields};

const ALGORITHMS: [(SignatureScheme, AlgorithmIdentifier); 4] = [
    (SignatureScheme::ECDSA_NISTP256_SHA256, alg_id::ECDSA_SHA256),
    (SignatureScheme::ECDSA_NISTP384_SHA384, alg_id::ECDSA_SHA384),
    (SignatureScheme::ED25519, alg_id::ED25519),
    (SignatureScheme::RSA_PKCS1_SHA256, alg_id::RSA_PKCS1_SHA256),
];
const UNSUPPORTED_KEY: &str = "the key must be RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519";

/// Places among the signed fields of a certificate of version 3.
const ALGORITHM_FIELD: usize = 2;
const ISSUER_FIELD: usize = 3;

pub(crate) struct Issuer {
    /// Its own certificate, and then those above it, as far as its file has them.
    lineage: Vec<Certificate>,
    signer: Box<dyn Signer>,
    algorithm: AlgorithmIdentifier,
}

impl Issuer {
    /// `certificates` may hold several, in any order. The key says which one signs.
    pub fn load(certificates: &PemFile, key: &PemFile) -> Result<Self, TlsError> {
        let all = certificates.parsed_certificates()?;
        let signing_key = handshake::provider()
            .key_provider
            .load_private_key(key.private_key()?)
            .map_err(|_| key.unusable(UNSUPPORTED_KEY))?;
        let (signer, algorithm) = ALGORITHMS
            .into_iter()
            .find_map(|(scheme, id)| Some((signing_key.choose_scheme(&[scheme])?, id)))
            .ok_or_else(|| key.unusable(UNSUPPORTED_KEY))?;

        let public_key = signing_key.public_key();
        let own = all
            .iter()
            .filter(|it| public_key.as_deref() == Some(&it.public_key[..]))
            .max_by_key(|it| it.not_after)
            .ok_or_else(|| key.unusable(format!("it is not the key of {:?}", certificates.path)))?;

        let lineage = lineage(own, &all);
        check_may_issue(&lineage).map_err(|problem| certificates.unusable(problem))?;
        Ok(Self {
            lineage,
            signer,
            algorithm,
        })
    }

    pub fn key_id(&self) -> Option<Vec<u8>> {
        self.lineage[0].subject_key_id()
    }

    /// When it, or a CA above it, expires.
    pub fn not_after(&self) -> OffsetDateTime {
        let ends = self.lineage.iter().map(|it| it.not_after);
        ends.fold(self.lineage[0].not_after, Ord::min)
    }

    /// What a node must send after its own certificate, to a client that knows only the root.
    pub fn intermediates(&self) -> impl Iterator<Item = &CertificateDer<'static>> {
        let intermediates = self.lineage.iter().filter(|it| !it.is_self_issued());
        intermediates.map(|it| &it.der)
    }

    pub fn as_root(&self) -> Result<RootCertStore, rustls::Error> {
        let mut roots = RootCertStore::empty();
        roots.add(self.lineage[0].der.clone())?;
        Ok(roots)
    }

    /// Makes `draft` this CA's, whoever has signed it.
    ///
    /// A verifier looks for the issuer's name byte for byte. rcgen cannot write every name: it
    /// keeps one value of each attribute, and so loses half of `DC=example, DC=com`.
    pub fn sign(&self, draft: &[u8]) -> Result<Vec<u8>, Box<dyn std::error::Error>> {
        let algorithm = sequence(&[self.algorithm.as_ref()]);
        let mut fields = signed_fields(draft)?;
        fields[ALGORITHM_FIELD] = algorithm.clone();
        fields[ISSUER_FIELD] = self.lineage[0].subject.clone();

        let signed = sequence(&fields);
        let signature = self.signer.sign(&signed)?;
        let signature = yasna::construct_der(|writer| {
            writer.write_bitvec_bytes(&signature, 8 * signature.len());
        });
        Ok(sequence(&[signed, algorithm, signature]))
    }
}

fn lineage(own: &Certificate, all: &[Certificate]) -> Vec<Certificate> {
    let parent = |child: &&Certificate| {
        let parents = all.iter().filter(|it| child.is_issued_by(it));
        let newest = parents.max_by_key(|it| it.not_after);
        newest.filter(|_| !child.is_self_issued())
    };
    // CAs that have signed each other would lead round and round.
    let ancestors = std::iter::successors(Some(own), parent).take(all.len());
    ancestors.cloned().collect()
}

fn check_may_issue(lineage: &[Certificate]) -> Result<(), String> {
    let own = &lineage[0];
    if !own.is_authority() {
        return Err("the certificate is not a CA's: it lacks basicConstraints CA:TRUE".into());
    }
    if !own.may_sign_certificates() {
        return Err("the CA may not sign certificates: its keyUsage lacks keyCertSign".into());
    }

    own.check_dates()
        .map_err(|problem| format!("the CA {problem}"))?;
    lineage[1..]
        .iter()
        .try_for_each(Certificate::check_dates)
        .map_err(|problem| format!("a CA above the one that signs {problem}"))
}

fn sequence(elements: &[impl AsRef<[u8]>]) -> Vec<u8> {
    yasna::construct_der(|writer| {
        writer.write_sequence(|writer| {
            for element in elements {
                writer.next().write_der(element.as_ref());
            }
        });
    })
}
