//! Built-in tokens.

use http::header::CACHE_CONTROL;
use http::{HeaderName, StatusCode};
use quorate_auth::{KeyPair, Role, format_token_id, parse_token_id};
use quorate_service::TokenRequest;
use quorate_state_machine::Refusal;
use quorate_state_machine::proto::TokenRecord;
use serde::Serialize;

use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::input::json::Json;
use crate::render::reply::{self, JsonText, iso_time};

/// An earlier release ignores `cascade`. A client can tell, since its answer lacks these.
const CASCADE: HeaderName = HeaderName::from_static("x-cascade");
const REVOKED_TOKENS: HeaderName = HeaderName::from_static("x-revoked-tokens");

#[derive(Serialize)]
struct Token {
    created: String,
    description: String,
    expires: Option<String>,
    id: String,
    /// The id of the built-in token that made it.
    #[serde(skip_serializing_if = "Option::is_none")]
    made_by: Option<String>,
    project: String,
    role: String,
    /// Whether it has keys for SQS.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    sqs: bool,
}

/// With the secrets that only the reply that makes it has.
#[derive(Serialize)]
struct NewToken {
    #[serde(flatten)]
    listed: Token,
    token: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    access_key_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    secret_access_key: Option<String>,
}

impl Token {
    fn new(record: TokenRecord) -> Self {
        Self {
            created: iso_time(record.created_ms / 1000),
            description: record.description,
            expires: record
                .expires_ms
                .map(|expires_ms| iso_time(expires_ms / 1000)),
            id: format_token_id(record.id),
            made_by: record.made_by.map(format_token_id),
            project: record.project,
            role: record.role,
            sqs: !record.access_key_check.is_empty(),
        }
    }
}

pub(super) async fn create(call: &Call<'_>) -> ApiResult {
    let request = call.json(r#"{"project": "billing", "role": "produce"}"#, read_request)?;
    let made = call.caller.create_token(request).await?;

    let token = NewToken {
        listed: Token::new(made.record),
        token: made.secret,
        access_key_id: made.key_pair.as_ref().map(KeyPair::access_key_id),
        secret_access_key: made.key_pair.as_ref().map(KeyPair::secret_access_key),
    };
    let response = reply::json(StatusCode::CREATED, &token);
    Ok(reply::with_header(response, CACHE_CONTROL, "no-store"))
}

fn read_request(document: Json<'_>) -> ApiResult<TokenRequest> {
    // A misspelt `ttl` must not give a token that never expires.
    let fields =
        document
            .object("the body")?
            .only(&["project", "role", "description", "ttl", "sqs"])?;
    let role = fields.require("role", "the body")?.string("role")?;
    let unknown_role = || {
        let names: Vec<_> = Role::all().map(Role::name).collect();
        ApiError::not_among("role", &role, &names)
    };
    let sqs = fields.get("sqs").map(|sqs| sqs.boolean("sqs"));

    Ok(TokenRequest {
        project: fields.string("project")?,
        role: Role::from_name(&role).ok_or_else(unknown_role)?,
        description: fields.string("description")?.unwrap_or_default(),
        ttl_s: fields.whole("ttl", 1..=u32::MAX)?,
        with_key_pair: sqs.transpose()?.unwrap_or(false),
    })
}

/// Oldest first.
pub(super) async fn list(call: &Call<'_>) -> ApiResult {
    let found = call.caller.list_tokens().await?;

    let mut records = found.value;
    let write = move || {
        records.sort_by_key(|record| record.created_ms);
        let mut out = JsonText::default();
        out.raw(r#"{"tokens":["#);
        out.each(records, |out, record| {
            out.value(&Token::new(record));
        });
        out.raw("]}").reply(StatusCode::OK)
    };
    Ok(call.caller.compute(found.reservation.amount(), write).await)
}

pub(super) async fn revoke(call: &Call<'_>) -> ApiResult {
    let unknown = || ApiError::refused(Refusal::NoSuchToken, "");
    let id = parse_token_id(&call.item).ok_or_else(unknown)?;
    if !call.query.flag("cascade")? {
        call.caller.revoke_token(id).await?;
        return Ok(reply::no_content());
    }

    let cascade = call.caller.revoke_with_cascade(id).await?;
    let reach = if cascade.is_partial {
        "partial"
    } else {
        "complete"
    };
    let count = cascade.revoked.len().to_string();
    let response = reply::with_header(reply::no_content(), CASCADE, reach);
    Ok(reply::with_header(response, REVOKED_TOKENS, count))
}
