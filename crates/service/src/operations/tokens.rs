//! Giving access to others: built-in tokens, and pre-signed URLs.

use jiff::{SignedDuration, Timestamp};
use quorate_auth::signing::Grant;
use quorate_auth::{DEFAULT_PROJECT, KeyPair, Role, format_token_id, mint_token};
use quorate_cluster::Charged;
use quorate_state_machine::Outcome;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{CreateToken, RevokeToken, TokenRecord};

use crate::caller::Caller;
use crate::error::{Error, Result, in_range};
use crate::names::{Queue, check_project_id};
use crate::operation::Operation;

const DESCRIPTION_CHARS_MAX: usize = 200;
const SHARE_TIME_DEFAULT: SignedDuration = SignedDuration::from_hours(24);

pub struct TokenRequest {
    /// `None` for the default project.
    pub project: Option<String>,
    pub role: Role,
    pub description: String,
    /// `None` for a token that never expires.
    pub ttl_s: Option<u32>,
    /// Whether it also gets keys for SQS.
    pub with_key_pair: bool,
}

pub struct NewToken {
    pub record: TokenRecord,
    /// The token itself. Only its hash is stored, so this is the one time that it is seen.
    pub secret: String,
    /// If it was asked for. It too is seen only this once.
    pub key_pair: Option<KeyPair>,
}

pub struct ShareRequest {
    /// Parts of the queue, from [`quorate_auth::signing::RESOURCES`].
    pub resources: Vec<String>,
    /// From [`quorate_auth::signing::METHODS`].
    pub methods: Vec<String>,
    /// `None` for a day from now.
    pub expires: Option<Timestamp>,
}

impl Caller<'_> {
    pub async fn create_token(&self, request: TokenRequest) -> Result<NewToken> {
        self.begin(Operation::CreateToken)?;
        let project = request.project.unwrap_or_else(|| DEFAULT_PROJECT.into());
        check_project_id(&project, self.limits())?;
        if request.description.chars().count() > DESCRIPTION_CHARS_MAX {
            return Err(Error::Invalid(format!(
                "description is longer than {DESCRIPTION_CHARS_MAX} characters"
            )));
        }
        if let Some(ttl_s) = request.ttl_s {
            in_range("ttl", ttl_s, 1..=u32::MAX)?;
        }

        let (id, secret, hash) = mint_token();
        let key_pair = if request.with_key_pair {
            Some(KeyPair::mint(&self.service.keys.signer, &self.node, id).await?)
        } else {
            None
        };

        let record = TokenRecord {
            id,
            hash: hash.into(),
            project,
            role: request.role.name().into(),
            description: request.description,
            access_key_check: key_pair.as_ref().map(KeyPair::check).unwrap_or_default(),
            ..TokenRecord::default()
        };
        let create = CreateToken {
            token: Some(record),
            ttl_s: request.ttl_s,
        };
        match self
            .execute(&Queue::default(), Action::CreateToken(create))
            .await?
        {
            Outcome::Token(record) => {
                let id = format_token_id(id);
                tracing::info!(
                    id,
                    project = record.project,
                    role = record.role,
                    sqs = key_pair.is_some(),
                    "made a token"
                );
                Ok(NewToken {
                    record: *record,
                    secret,
                    key_pair,
                })
            }
            other => Err(Error::unexpected(&other)),
        }
    }

    /// The tokens of every project, in no useful order.
    pub async fn list_tokens(&self) -> Result<Charged<Vec<TokenRecord>>> {
        self.begin(Operation::ListTokens)?;
        Ok(self
            .node
            .read_charged(self.account(), |view| view.tokens())
            .await?)
    }

    /// On return, no node takes the token any more.
    pub async fn revoke_token(&self, id: u64) -> Result<()> {
        self.begin(Operation::RevokeToken)?;
        self.execute(&Queue::default(), Action::RevokeToken(RevokeToken { id }))
            .await
            .map(drop)
    }

    /// The time that pre-signed URLs expire by.
    pub fn now(&self) -> Timestamp {
        Timestamp::from_millisecond(self.node.wall_time_ms() as i64).unwrap_or_default()
    }

    /// A grant, and its signature.
    pub async fn share_queue(
        &self,
        queue: &Queue,
        request: ShareRequest,
    ) -> Result<(Grant, String)> {
        self.begin_on(queue, Operation::ShareQueue)?;
        let now = self.now();
        let in_a_day = now.saturating_add(SHARE_TIME_DEFAULT).unwrap_or(now);
        let expires = request.expires.unwrap_or(in_a_day);
        if expires <= now {
            return Err(Error::Invalid(format!(
                "expires is {expires}, but must be after {now:.0}"
            )));
        }

        let path = |resource| format!("/v2/queues/{}/{resource}", queue.name());
        let paths = request.resources.iter().map(path).collect();
        let grant = Grant::new(paths, request.methods, self.project.clone(), expires)
            .ok_or_else(|| Error::Invalid("these paths cannot be shared".into()))?;

        // The signature outlives the token, so a node that cannot tell whether that was revoked
        // signs nothing.
        self.node.read(|_| Ok(())).await?;
        let signature = self.service.keys.signer.sign(&self.node, &grant).await?;
        Ok((grant, signature))
    }
}
