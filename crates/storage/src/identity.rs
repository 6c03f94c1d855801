//! The files `format` and `identity`, which say how a data directory is laid out and whose it is.

use std::path::Path;

use prost::Message;

use crate::error::{StorageError, check_format};
use crate::files::{read_if_present, replace_file};
use crate::format::FORMAT;
use crate::proto::Identity;

pub(crate) const FORMAT_FILE: &str = "format";
/// An [`Identity`], and then its CRC-32.
pub(crate) const IDENTITY_FILE: &str = "identity";

pub(crate) fn new(node_id: u64) -> Identity {
    Identity {
        node_id,
        directory_id: rand::random(),
        ..Identity::default()
    }
}

/// `None` if there is no identity. The format is judged first, since another may lay the identity
/// out differently.
pub(crate) fn read(root: &Path) -> Result<Option<Identity>, StorageError> {
    let format = read_format(root)?;
    if let Some(found) = format {
        check_format(found, || format!("the data directory {root:?}"))?;
    }

    let Some(bytes) = read_if_present(&root.join(IDENTITY_FILE))? else {
        return Ok(None);
    };
    let damaged = |what: &str| StorageError::Damaged(what.to_owned());
    if matches!(format, None | Some(0)) {
        return Err(damaged(
            "the file `format` is missing or holds no format number",
        ));
    }

    match decode(&bytes) {
        Some(identity) => Ok(Some(identity)),
        None => Err(damaged("the file `identity` fails its checksum")),
    }
}

/// Durable on return.
pub(crate) fn write(root: &Path, identity: &Identity) -> Result<(), StorageError> {
    // The format goes first, so that no crash leaves an identity without one.
    if !root.join(IDENTITY_FILE).exists() {
        replace_file(root, FORMAT_FILE, format!("{FORMAT}\n").as_bytes())?;
    }

    let mut bytes = identity.encode_to_vec();
    bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
    replace_file(root, IDENTITY_FILE, &bytes)
}

fn read_format(root: &Path) -> Result<Option<u32>, StorageError> {
    let text = read_if_present(&root.join(FORMAT_FILE))?;
    Ok(text.and_then(|text| String::from_utf8_lossy(&text).trim().parse().ok()))
}

fn decode(bytes: &[u8]) -> Option<Identity> {
    let (record, checksum) = bytes.split_last_chunk()?;
    if crc32fast::hash(record).to_be_bytes() != *checksum {
        return None;
    }
    Identity::decode(record).ok()
}
