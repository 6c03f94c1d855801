//! The digests of a message. Some SDKs compute them too, and throw if theirs differ.

use md5::{Digest, Md5};
use quorate_state_machine::proto::Attribute;

use super::attributes::data_type;

const TEXT: u8 = 1;
const BINARY: u8 = 2;

pub(crate) fn of_body(text: &str) -> [u8; 16] {
    Md5::digest(text).into()
}

/// In hex, or `None` if there are no attributes.
pub(crate) fn of_attributes(attributes: &[Attribute]) -> Option<String> {
    if attributes.is_empty() {
        return None;
    }
    let mut sorted: Vec<&Attribute> = attributes.iter().collect();
    sorted.sort_by_key(|attribute| &attribute.name);

    let mut md5 = Md5::new();
    for attribute in sorted {
        add_with_length(&mut md5, attribute.name.as_bytes());
        add_with_length(&mut md5, data_type(attribute).as_bytes());
        if attribute.binary.is_empty() {
            md5.update([TEXT]);
            add_with_length(&mut md5, attribute.value.as_bytes());
        } else {
            md5.update([BINARY]);
            add_with_length(&mut md5, &attribute.binary);
        }
    }
    Some(hex::encode(md5.finalize()))
}

fn add_with_length(md5: &mut Md5, bytes: &[u8]) {
    md5.update((bytes.len() as u32).to_be_bytes());
    md5.update(bytes);
}
