//! What a mail server's refusal means for a notification.
//!
//! The reply's words can name the operator's hosts and accounts, so they go to the log alone. A
//! tenant is told the step and the codes.

use std::error::Error as _;

use lettre::Address;
use lettre::transport::smtp::Error;

use crate::failure::{Failure, Kind};

/// A login or TLS is wanted (RFC 4954 and RFC 3207).
const CODES_OF_LOGIN: [u16; 4] = [530, 534, 535, 538];
/// Postfix and Exim put off their refusal of the client or the sender until the recipient is named.
/// Not all such replies have an enhanced code that tells.
const WORDS_OF_SET_UP: [&str; 5] = ["sender", "helo", "authenticat", "starttls", "client host"];

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Step {
    Connect,
    LogIn,
    Sender,
    Recipient,
    Text,
}

impl Step {
    pub fn set_up_failure(self, detail: impl ToString) -> Failure {
        let text = match self {
            Self::Connect => "this cluster cannot connect to its mail server",
            Self::LogIn => "this cluster cannot log in to its mail server",
            Self::Sender | Self::Recipient | Self::Text => {
                "the mail server does not take this mail from this cluster"
            }
        };
        let text = format!("{text}; the operator's log says why");
        Failure::new(Kind::SetUp, text).with_detail(detail)
    }
}

pub(crate) fn failure_at(step: Step, error: &Error, recipient: &Address) -> Failure {
    let Some(code) = error.status().map(u16::from) else {
        // The text may have arrived, and repeating that without end would flood the recipient.
        return match step {
            Step::Text => {
                Failure::new(Kind::Temporary, "the mail server broke off").with_detail(error)
            }
            _ => step.set_up_failure(error),
        };
    };

    // A reply often repeats the address, whose words are not the server's.
    let words = error.source().map(ToString::to_string).unwrap_or_default();
    let words = words.replace(&recipient.to_string(), "").to_lowercase();
    let kind = classify(step, code, &words);
    if kind == Kind::SetUp {
        return step.set_up_failure(error);
    }

    let what = if step == Step::Recipient {
        "address"
    } else {
        "mail"
    };
    let mut text = format!("the mail server refused the {what} with {code}");
    if let Some([class, subject, detail]) = enhanced_code(&words) {
        text += &format!(" {class}.{subject}.{detail}");
    }
    Failure::new(kind, text).with_detail(error)
}

fn classify(step: Step, code: u16, words: &str) -> Kind {
    let by_code = if code >= 500 {
        Kind::Permanent
    } else {
        Kind::Temporary
    };
    let enhanced = enhanced_code(words);
    // 421 closes the whole service, whatever the command was.
    if code == 421 || CODES_OF_LOGIN.contains(&code) {
        return Kind::SetUp;
    }

    match (step, enhanced) {
        (Step::Connect | Step::LogIn | Step::Sender, _) => Kind::SetUp,

        // The mailbox or its domain does not exist, or takes no mail.
        (Step::Recipient, Some([_, 1, 1..=6 | 10] | [_, 2, _])) => by_code,
        // The sender's address.
        (Step::Recipient, Some([_, 1, 7 | 8])) => Kind::SetUp,
        (Step::Recipient, None | Some([_, 7, _])) if words.contains("relay") => Kind::SetUp,
        (Step::Recipient, _) if WORDS_OF_SET_UP.iter().any(|word| words.contains(word)) => {
            Kind::SetUp
        }

        // A policy on the sender, or on this one address or text, which must not wait for ever.
        (Step::Recipient | Step::Text, Some([_, 7, _])) => Kind::Temporary,
        (Step::Recipient | Step::Text, _) => by_code,
    }
}

/// The class, subject and detail with which the words begin (RFC 3463).
fn enhanced_code(words: &str) -> Option<[u16; 3]> {
    let numbers = words.split_whitespace().next()?.split('.');
    let numbers: Option<Vec<u16>> = numbers.map(|number| number.parse().ok()).collect();
    numbers?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_fault_of_the_address_or_the_text_ends_a_notification() {
        use Kind::{Permanent, SetUp, Temporary};
        use Step::{Recipient, Sender, Text};

        for (step, code, words, expected) in [
            (Sender, 553, "5.7.1 not owned by user", SetUp),
            (Sender, 451, "try later", SetUp),
            (Recipient, 530, "5.7.0 authentication required", SetUp),
            (Recipient, 554, "5.7.1 <>: relay access denied", SetUp),
            (Recipient, 454, "4.7.1 <>: relay access denied", SetUp),
            (
                Recipient,
                554,
                "5.7.1 <>: recipient address rejected: access denied",
                Temporary,
            ),
            (
                Recipient,
                450,
                "4.7.1 <>: recipient address rejected: greylisted",
                Temporary,
            ),
            (
                Recipient,
                554,
                "5.7.1 <x>: client host rejected: access denied",
                SetUp,
            ),
            (Recipient, 550, "5.7.1 authentication required", SetUp),
            (Recipient, 550, "relay not permitted", SetUp),
            (Recipient, 550, "sender verify failed", SetUp),
            (
                Recipient,
                550,
                "5.1.0 <>: sender address rejected: user unknown",
                SetUp,
            ),
            (Recipient, 450, "4.1.8 <>: domain not found", SetUp),
            (Recipient, 504, "5.5.2 <x>: helo command rejected", SetUp),
            (
                Recipient,
                550,
                "5.1.1 <>: user unknown in relay recipient table",
                Permanent,
            ),
            (Recipient, 550, "unrouteable address", Permanent),
            (Recipient, 452, "4.2.2 mailbox full", Temporary),
            (Text, 552, "5.3.4 error: message file too big", Permanent),
            (Text, 554, "5.7.1 rejected", Temporary),
            (Text, 421, "4.3.2 shutting down", SetUp),
        ] {
            assert_eq!(classify(step, code, words), expected, "{code} {words}");
        }
    }
}
