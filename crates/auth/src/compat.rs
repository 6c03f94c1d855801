//! Names that a release exported, kept for its callers.

use http::HeaderValue;
use quorate_state_machine::Message;
use quorate_state_machine::proto::NewMessage;

use crate::encryption::Keyring;
use crate::keystone::{Keystone, TrustError};
use crate::principal::{AuthError, Principal};

impl Keystone {
    #[doc(hidden)]
    pub async fn create_trust(
        &self,
        caller: &Principal,
        caller_token: HeaderValue,
    ) -> Result<String, AuthError> {
        let made = self.make_trust(caller, caller_token).await;
        made.map_err(|error| match error {
            TrustError::NotKeystone => AuthError::Invalid,
            TrustError::Refused => AuthError::CannotCheck(error.to_string()),
            TrustError::Failed(error) => error,
        })
    }
}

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
