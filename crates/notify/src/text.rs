//! The text of a notification. It is sent in parts that share the message's memory, however often a
//! template repeats it.

use std::sync::Arc;

use bytes::Bytes;
use quorate_state_machine::proto::Notification;

/// In `options.post_data`, this stands for the notification.
const PLACEHOLDER: &str = r#""$zaqar_message$""#;
const POST_DATA_BYTES_MAX: usize = 32 << 20;
/// A shorter text is cheaper to copy than to send in parts.
const JOINED_BYTES_MAX: usize = 4 << 10;

/// What a subscription's `post_data` has around its placeholders.
pub(crate) struct Template(Arc<[Bytes]>);

impl Template {
    pub fn parse(post_data: &str) -> Self {
        let whole = Bytes::copy_from_slice(post_data.as_bytes());
        let share = |piece: &str| {
            let start = piece.as_ptr() as usize - post_data.as_ptr() as usize;
            whole.slice(start..start + piece.len())
        };
        Self(post_data.split(PLACEHOLDER).map(share).collect())
    }

    /// Refuses a template that a message of this size would make too long.
    pub fn check(&self, message_bytes: usize) -> Result<(), String> {
        let copies = self.0.len() - 1;
        // One fewer than fit, for the fields that a notification has beside the message.
        let copies_max = (POST_DATA_BYTES_MAX / message_bytes.max(1024))
            .saturating_sub(1)
            .max(1);
        if copies <= copies_max {
            return Ok(());
        }

        Err(format!(
            "options.post_data has {PLACEHOLDER} {copies} times, \
             but may have it at most {copies_max} times, \
             since a message may be {message_bytes} bytes and a notification {POST_DATA_BYTES_MAX}"
        ))
    }
}

/// A notification on its way.
pub(crate) struct Outgoing {
    /// The same for every try.
    pub id: String,
    /// By the cluster's clock, since receivers refuse a signature from a wrong one.
    pub now_unix_ms: u64,
    pub text: Text,
}

/// The body of a webhook or of a mail.
#[derive(Clone)]
pub(crate) struct Text {
    notification: Arc<[Bytes]>,
    /// The notification goes between each two of these.
    around: Arc<[Bytes]>,
}

impl Text {
    /// Receivers compare this with what Zaqar sends, so it has no id. A queue's name needs no
    /// escaping.
    pub fn new(
        notification: &Notification,
        queue_name: &str,
        template: Option<&Template>,
    ) -> Result<Self, String> {
        let body = notification.body.clone();
        let mut parts = vec![body.clone()];
        if !notification.is_verbatim {
            let delay = notification
                .delay_s
                .map(|delay_s| format!(r#""delay":{delay_s},"#))
                .unwrap_or_default();
            let before = format!(r#"{{"ttl":{},{delay}"body":"#, notification.ttl_s);
            let after = format!(r#","queue_name":"{queue_name}","Message_Type":"Notification"}}"#);
            parts = vec![before.into(), body, after.into()];
        }
        if length(&parts) <= JOINED_BYTES_MAX {
            parts = vec![parts.concat().into()];
        }

        let around = match template.filter(|_| !notification.is_verbatim) {
            // A template made before they were checked, or under a lower --max-post-bytes.
            Some(template) if (template.0.len() - 1) * length(&parts) > POST_DATA_BYTES_MAX => {
                return Err(format!(
                    "post_data would be over {POST_DATA_BYTES_MAX} bytes"
                ));
            }
            Some(template) => template.0.clone(),
            None => [Bytes::new(), Bytes::new()].into(),
        };
        Ok(Self {
            notification: parts.into(),
            around,
        })
    }

    pub fn bytes(&self) -> usize {
        length(&self.around) + (self.around.len() - 1) * length(&self.notification)
    }

    pub fn into_parts(self) -> impl Iterator<Item = Bytes> + Unpin + Send {
        let Self {
            notification,
            around,
        } = self;

        // A piece of `around`, then the parts of the notification, and so on to the last piece.
        let period = notification.len() + 1;
        let count = (around.len() - 1) * period + 1;
        let part = move |index: usize| match index % period {
            0 => around[index / period].clone(),
            within => notification[within - 1].clone(),
        };
        (0..count).map(part).filter(|part| !part.is_empty())
    }
}

fn length(parts: &[Bytes]) -> usize {
    parts.iter().map(Bytes::len).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(body_bytes: usize, post_data: &str) -> Result<Text, String> {
        let notification = Notification {
            body: "7".repeat(body_bytes).into(),
            ttl_s: 60,
            ..Notification::default()
        };
        Text::new(&notification, "q", Some(&Template::parse(post_data)))
    }

    #[test]
    fn the_parts_make_the_filled_in_template() {
        for body_bytes in [1, 10_000] {
            let body = "7".repeat(body_bytes);
            let plain = format!(
                r#"{{"ttl":60,"body":{body},"queue_name":"q","Message_Type":"Notification"}}"#
            );
            for post_data in [
                "",
                "none",
                PLACEHOLDER,
                &format!("[{PLACEHOLDER}{PLACEHOLDER},é{PLACEHOLDER}]"),
            ] {
                let text = text(body_bytes, post_data).unwrap();
                let expected = post_data.replace(PLACEHOLDER, &plain);
                assert_eq!(text.bytes(), expected.len());
                assert_eq!(
                    Vec::from_iter(text.into_parts().flatten()),
                    expected.as_bytes()
                );
            }
        }
    }

    #[test]
    fn a_template_that_passes_the_check_takes_the_largest_message_and_a_stored_one_fails_cleanly() {
        let largest = 256 << 10;
        assert!(
            Template::parse(&PLACEHOLDER.repeat(127))
                .check(largest)
                .is_ok()
        );
        assert!(text(largest, &PLACEHOLDER.repeat(127)).is_ok());

        assert!(
            Template::parse(&PLACEHOLDER.repeat(128))
                .check(largest)
                .is_err()
        );
        assert!(text(largest, &PLACEHOLDER.repeat(3000)).is_err());
        assert!(text(10, &PLACEHOLDER.repeat(3000)).is_ok());
    }
}
