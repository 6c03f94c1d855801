//! The ids that SQS shows: a message's UUID, and the handle of a receipt.

use quorate_state_machine::MessageId;
use quorate_state_machine::proto::Receipt;
use uuid::{Builder, Uuid};

use crate::names::Queue;

/// A receipt's three numbers, and a checksum.
const RECEIPT_BYTES: usize = 3 * 8;
const HANDLE_BYTES: usize = RECEIPT_BYTES + 4;

/// A version 7 UUID, of the time of the post and the message's own id. So it is stored nowhere, and
/// a cluster that is set up anew does not repeat those of the last.
pub(super) fn message_uuid(id: MessageId, posted_ms: u64) -> Uuid {
    // The variant takes the id's top two bits, which no cluster lives to use.
    let mut rest = [0; 10];
    rest[2..].copy_from_slice(&id.0.to_be_bytes());
    Builder::from_unix_timestamp_millis(posted_ms, &rest).into_uuid()
}

/// The receipt's secrets are what cannot be forged. The checksum only tells a mangled handle, or
/// that of another queue, from one whose message has been deleted.
pub(super) fn handle_of(queue: &Queue, receipt: Receipt) -> String {
    let numbers = [receipt.id, receipt.key, receipt.secret].map(u64::to_be_bytes);
    let numbers = numbers.as_flattened();

    let mut bytes = [0; HANDLE_BYTES];
    bytes[..RECEIPT_BYTES].copy_from_slice(numbers);
    bytes[RECEIPT_BYTES..].copy_from_slice(&checksum(queue, numbers));
    hex::encode(bytes)
}

/// `None` unless [`handle_of`] made the handle for this queue.
pub(super) fn receipt_of(queue: &Queue, handle: &str) -> Option<Receipt> {
    let mut bytes = [0; HANDLE_BYTES];
    hex::decode_to_slice(handle, &mut bytes).ok()?;
    let (numbers, sum) = bytes.split_at(RECEIPT_BYTES);
    if checksum(queue, numbers) != sum {
        return None;
    }

    let (numbers, _) = numbers.as_chunks();
    let [id, key, secret] = [numbers[0], numbers[1], numbers[2]].map(u64::from_be_bytes);
    Some(Receipt { id, key, secret })
}

fn checksum(queue: &Queue, numbers: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    // No name has a slash, so no two queues give the same bytes.
    for part in [
        queue.0.project.as_bytes(),
        b"/",
        queue.name().as_bytes(),
        numbers,
    ] {
        hasher.update(part);
    }
    hasher.finalize().to_be_bytes()
}

#[cfg(test)]
mod tests {
    use quorate_state_machine::proto::QueueName;

    use super::*;

    #[test]
    fn a_handle_is_good_only_unchanged_and_for_its_queue() {
        let queue = |project: &str, name: &str| {
            Queue(QueueName {
                project: project.into(),
                name: name.into(),
            })
        };
        let jobs = queue("p", "jobs");
        let receipt = Receipt {
            id: 7,
            key: u64::MAX,
            secret: 1 << 40,
        };

        let handle = handle_of(&jobs, receipt);
        assert_eq!(receipt_of(&jobs, &handle), Some(receipt));
        assert_eq!(receipt_of(&queue("p", "other"), &handle), None);
        assert_eq!(receipt_of(&queue("q", "jobs"), &handle), None);
        assert_eq!(receipt_of(&jobs, &handle[2..]), None);
        assert_eq!(receipt_of(&jobs, &handle.replacen('7', "8", 1)), None);
    }

    #[test]
    fn a_uuid_holds_the_time_and_the_id() {
        let uuid = message_uuid(MessageId(0x1_0000_002a), 0x0193_0000_0001);
        assert_eq!(uuid.to_string(), "01930000-0001-7000-8000-00010000002a");
    }
}
