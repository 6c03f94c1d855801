//! Giving access to others: built-in tokens, and pre-signed URLs.

use jiff::{SignedDuration, Timestamp};
use quorate_auth::signing::Grant;
use quorate_auth::{DEFAULT_PROJECT, KeyPair, Principal, Role, format_token_id, mint_token};
use quorate_cluster::Charged;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{CreateToken, NoteSignedUrl, RevokeToken, TokenRecord};
use quorate_state_machine::{Cascade, Outcome};

use crate::caller::Caller;
use crate::error::{Error, Result, in_range};
use crate::names::{Queue, check_project_id};
use crate::operation::{AUDIT_LOG, Operation};

const DESCRIPTION_CHARS_MAX: usize = 200;
const IDS_PER_LOG_LINE: usize = 100;
const SHARE_TIME_DEFAULT: SignedDuration = SignedDuration::from_hours(24);
/// From this version on, the state keeps track of what each token has made.
const LINEAGE_VERSION: u32 = 2;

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
    /// `None` for a day from now, or as long as the limit allows.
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

        // The first tokens of a new cluster must not be made in the moment before that is on.
        self.node.has_version(LINEAGE_VERSION).await?;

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
                    target: AUDIT_LOG,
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
        let revoke = RevokeToken { id, cascade: false };
        self.execute(&Queue::default(), Action::RevokeToken(revoke))
            .await
            .map(drop)
    }

    /// The same for the token's pre-signed URLs too, and for the tokens that descend from it with
    /// theirs. The token itself may be gone already.
    pub async fn revoke_with_cascade(&self, id: u64) -> Result<Cascade> {
        self.begin(Operation::RevokeToken)?;
        let revoke = Action::RevokeToken(RevokeToken { id, cascade: true });
        let cascade = match self.execute(&Queue::default(), revoke).await? {
            Outcome::Cascade(cascade) => cascade,
            other => return Err(Error::unexpected(&other)),
        };

        let from = format_token_id(id);
        for ids in cascade.revoked.chunks(IDS_PER_LOG_LINE) {
            let ids: Vec<_> = ids.iter().copied().map(format_token_id).collect();
            let ids = ids.join(",");
            tracing::info!(target: AUDIT_LOG, from, ids, "a cascade revoked tokens");
        }
        Ok(cascade)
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
        let expires = self.url_expiry(request.expires)?;

        let path = |resource| format!("/v2/queues/{}/{resource}", queue.name());
        let paths = request.resources.iter().map(path).collect();
        let grant = Grant::new(paths, request.methods, self.project.clone(), expires)
            .ok_or_else(|| Error::Invalid("these paths cannot be shared".into()))?;

        // The signature outlives the token, so a node that cannot tell whether that was revoked
        // signs nothing.
        self.node.read(|_| Ok(())).await?;
        let token_id = self.note_signed_url(queue, expires).await?;
        let signer = &self.service.keys.signer;
        let signature = signer.sign_as(&self.node, &grant, token_id).await?;
        Ok((grant, signature))
    }

    fn url_expiry(&self, requested: Option<Timestamp>) -> Result<Timestamp> {
        let now = self.now();
        let after = |life| now.checked_add(life).unwrap_or(Timestamp::MAX);
        let life_max_s = self.limits().max_signed_url_ttl;
        let latest = match life_max_s {
            0 => Timestamp::MAX,
            seconds => after(SignedDuration::from_secs(seconds.into())),
        };

        let expires = requested.unwrap_or(after(SHARE_TIME_DEFAULT).min(latest));
        if expires <= now {
            return Err(Error::Invalid(format!(
                "expires is {expires}, but must be after {now:.0}"
            )));
        }
        if expires > latest {
            return Err(Error::Invalid(format!(
                "expires is {expires}, but a pre-signed URL may last {life_max_s} seconds, so \
                 until {latest:.0}"
            )));
        }
        Ok(expires)
    }

    /// Gives the token that the signature is to name. There is none unless the caller holds a
    /// built-in token, and every node knows such signatures.
    async fn note_signed_url(&self, queue: &Queue, expires: Timestamp) -> Result<Option<u64>> {
        let Some(token_id) = self.principal.and_then(Principal::token_id) else {
            return Ok(None);
        };
        if !self.node.has_version(LINEAGE_VERSION).await? {
            return Ok(None);
        }

        let note = Action::NoteSignedUrl(NoteSignedUrl {
            token_id,
            expires_unix_ms: expires.as_millisecond() as u64,
        });
        // Under the queue, it waits its turn among its project's commands. Under none, a flood of
        // shares would hold up the cluster's own, such as revocations.
        self.execute(queue, note).await?;
        Ok(Some(token_id))
    }
}
