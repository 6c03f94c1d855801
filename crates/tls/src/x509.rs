//! The few fields of an X.509 certificate that rustls and rcgen do not show (RFC 5280, 4.1).

use rustls::pki_types::CertificateDer;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;
use yasna::tags::TAG_UTCTIME;
use yasna::{ASN1Error, ASN1ErrorKind, ASN1Result, BERReader, Tag, parse_der};

const SUBJECT_KEY_ID: &[u64] = &[2, 5, 29, 14];
const KEY_USAGE: &[u64] = &[2, 5, 29, 15];
const BASIC_CONSTRAINTS: &[u64] = &[2, 5, 29, 19];
const AUTHORITY_KEY_ID: &[u64] = &[2, 5, 29, 35];
/// In the first byte of the key usage.
const KEY_CERT_SIGN: u8 = 0b100;

/// Names and keys are kept in DER, since that is how they are compared.
#[derive(Clone)]
pub(crate) struct Certificate {
    pub der: CertificateDer<'static>,
    pub issuer: Vec<u8>,
    pub subject: Vec<u8>,
    pub public_key: Vec<u8>,
    pub not_before: OffsetDateTime,
    pub not_after: OffsetDateTime,
    extensions: Vec<Extension>,
}

#[derive(Clone)]
struct Extension {
    id: Vec<u64>,
    value: Vec<u8>,
}

impl Certificate {
    pub fn parse(der: CertificateDer<'static>) -> ASN1Result<Self> {
        let fields = signed_fields(&der)?;
        // Version 1 leaves out the version.
        let has_version = fields.first().is_some_and(|field| has_tag(field, 0));
        let [
            _serial,
            _algorithm,
            issuer,
            validity,
            subject,
            public_key,
            optional @ ..,
        ] = &fields[usize::from(has_version)..]
        else {
            return Err(invalid());
        };

        let dates = parse_der(validity, |reader| reader.collect_sequence_of(read_time))?;
        let [not_before, not_after] = dates[..] else {
            return Err(invalid());
        };
        let extensions = match optional.iter().find(|field| has_tag(field, 3)) {
            Some(field) => parse_der(field, read_extensions)?,
            None => Vec::new(),
        };

        Ok(Self {
            der,
            issuer: issuer.clone(),
            subject: subject.clone(),
            public_key: public_key.clone(),
            not_before,
            not_after,
            extensions,
        })
    }

    /// An error completes a sentence that begins with the certificate.
    pub fn check_dates(&self) -> Result<(), String> {
        let now = OffsetDateTime::now_utc();
        let text = |time: OffsetDateTime| time.format(&Rfc3339).unwrap_or_default();
        if now < self.not_before {
            return Err(format!("is not valid until {}", text(self.not_before)));
        }
        if now > self.not_after {
            return Err(format!("expired at {}", text(self.not_after)));
        }
        Ok(())
    }

    pub fn is_self_issued(&self) -> bool {
        self.issuer == self.subject
    }

    /// Two CAs can have one name, as all those of `quorate certs` do, so their keys' ids count too.
    pub fn has_issuer_of(&self, other: &Self) -> bool {
        let key_ids = self.authority_key_id().zip(other.authority_key_id());
        self.issuer == other.issuer && key_ids.is_none_or(|(own, other)| own == other)
    }

    /// Going by names and ids. It checks no signature.
    pub fn is_issued_by(&self, parent: &Self) -> bool {
        let key_ids = self.authority_key_id().zip(parent.subject_key_id());
        self.issuer == parent.subject && key_ids.is_none_or(|(wanted, found)| wanted == found)
    }

    pub fn is_authority(&self) -> bool {
        let read_flag = |field: &[u8]| parse_der(field, |reader| reader.read_bool()).ok();
        let fields = self.extension(BASIC_CONSTRAINTS).map(elements);
        let flag = fields.and_then(|fields| read_flag(fields.ok()?.first()?));
        flag == Some(true)
    }

    /// A certificate without a key usage allows any.
    pub fn may_sign_certificates(&self) -> bool {
        self.extension(KEY_USAGE).is_none_or(|usage| {
            let bits = parse_der(usage, |reader| reader.read_bitvec_bytes());
            let first = bits.ok().and_then(|(bytes, _)| bytes.first().copied());
            first.is_some_and(|byte| byte & KEY_CERT_SIGN != 0)
        })
    }

    pub fn subject_key_id(&self) -> Option<Vec<u8>> {
        let value = self.extension(SUBJECT_KEY_ID)?;
        parse_der(value, |reader| reader.read_bytes()).ok()
    }

    fn authority_key_id(&self) -> Option<Vec<u8>> {
        let fields = elements(self.extension(AUTHORITY_KEY_ID)?).ok()?;
        let id = parse_der(fields.first()?, |reader| {
            reader.read_tagged_implicit(Tag::context(0), |reader| reader.read_bytes())
        });
        id.ok()
    }

    fn extension(&self, id: &[u64]) -> Option<&[u8]> {
        let found = self.extensions.iter().find(|extension| extension.id == id);
        found.map(|extension| &extension.value[..])
    }
}

/// The fields of the part that the issuer signs, each in DER.
pub(crate) fn signed_fields(certificate: &[u8]) -> ASN1Result<Vec<Vec<u8>>> {
    elements(elements(certificate)?.first().ok_or_else(invalid)?)
}

fn elements(sequence: &[u8]) -> ASN1Result<Vec<Vec<u8>>> {
    parse_der(sequence, |reader| {
        reader.collect_sequence_of(|reader| reader.read_der())
    })
}

fn has_tag(field: &[u8], number: u64) -> bool {
    let value = parse_der(field, |reader| reader.read_tagged_der());
    value.is_ok_and(|value| value.tag() == Tag::context(number))
}

fn read_time(reader: BERReader<'_, '_>) -> ASN1Result<OffsetDateTime> {
    if reader.lookahead_tag()? == TAG_UTCTIME {
        Ok(*reader.read_utctime()?.datetime())
    } else {
        Ok(*reader.read_generalized_time()?.datetime())
    }
}

fn read_extensions(reader: BERReader<'_, '_>) -> ASN1Result<Vec<Extension>> {
    reader.read_tagged(Tag::context(3), |reader| {
        reader.collect_sequence_of(read_extension)
    })
}

fn read_extension(reader: BERReader<'_, '_>) -> ASN1Result<Extension> {
    reader.read_sequence(|fields| {
        let id = fields.next().read_oid()?.components().clone();
        let _is_critical = fields.read_optional(|reader| reader.read_bool())?;
        let value = fields.next().read_bytes()?;
        Ok(Extension { id, value })
    })
}

fn invalid() -> ASN1Error {
    ASN1Error::new(ASN1ErrorKind::Invalid)
}
