//! Names that a release exported, kept for its callers.

use quorate_state_machine::Message;
use quorate_state_machine::proto::NewMessage;

use crate::encryption::Keyring;

impl Keyring {
    #[doc(hidden)]
    #[must_use]
    pub fn seal(&self, project: &str, message: &mut NewMessage) -> bool {
        self.encrypt(project, message)
    }

    #[doc(hidden)]
    #[must_use]
    pub fn open(&self, project: &str, message: &mut Message) -> bool {
        self.decrypt(project, message)
    }
}
