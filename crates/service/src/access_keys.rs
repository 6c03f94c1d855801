//! How a request that is signed with an access key becomes a principal.
//!
//! It takes two steps, with the reading of the body between them. So a request whose key is unknown
//! gets no memory for its body, and any other's body is counted by its key's project.

use bytes::Bytes;
use http::request::Parts;
use jiff::Timestamp;
use quorate_auth::sigv4::{BodyHash, Signature};
use quorate_auth::{AccessKey, AccessKeyError, Principal};

use crate::service::Service;

impl Service {
    /// Checks all that can be checked without the body. An open node takes any key, and gives
    /// `None`.
    pub async fn find_access_key(
        &self,
        signature: Option<&Signature>,
    ) -> Result<Option<AccessKey>, AccessKeyError> {
        let Some(signature) = signature else {
            return Err(AccessKeyError::Missing(
                "the request has no Authorization header with a signature of version 4".into(),
            ));
        };

        if self.is_open() {
            // Any web page can make a browser fetch a URL, but not with an Authorization header.
            if signature.is_presigned() {
                return Err(AccessKeyError::Missing(
                    "a node without authentication takes no presigned URL; send an Authorization \
                     header, made with any keys"
                        .into(),
                ));
            }
            return Ok(None);
        }

        let time_is_agreed = self.node.check_time_is_agreed();
        let now = Timestamp::from_millisecond(self.node.wall_time_ms() as i64).unwrap_or_default();
        if let Err(error) = signature.check_scope(now) {
            time_is_agreed?;
            return Err(error.into());
        }

        let key = AccessKey::find(&self.keys.signer, &self.node, signature.access_key_id()).await?;
        Ok(Some(key))
    }

    /// The key's holder, if that is who signed the request. `head` and `body` must be as the client
    /// sent them.
    pub async fn check_signature(
        &self,
        key: AccessKey,
        signature: &Signature,
        head: &Parts,
        body: &Bytes,
    ) -> Result<Principal, AccessKeyError> {
        let pacer = &self.admission().pacer;
        let body = body.clone();
        let body_hash = pacer
            .run(key.project(), body.len(), move || BodyHash::of(&body))
            .await;

        // A GET has all of its arguments here, and they must be sorted.
        let query_bytes = head.uri.query().map_or(0, str::len);
        pacer.pace(key.project(), query_bytes).await;
        key.verify(signature, head, body_hash)
    }
}
