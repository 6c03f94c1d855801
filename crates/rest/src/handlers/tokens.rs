//! Built-in tokens.

use http::StatusCode;
use http::header::CACHE_CONTROL;
use quorate_auth::{Role, format_token_id, parse_token_id};
use quorate_service::TokenRequest;
use quorate_state_machine::Refusal;
use quorate_state_machine::proto::TokenRecord;
use serde::Serialize;

use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::input::json::Json;
use crate::render::reply::{self, JsonText, iso_time};

#[derive(Serialize)]
struct Token {
    created: String,
    description: String,
    expires: Option<String>,
    id: String,
    project: String,
    role: String,
    /// Only in the reply that makes it.
    #[serde(skip_serializing_if = "Option::is_none")]
    token: Option<String>,
}

impl Token {
    fn new(record: TokenRecord, secret: Option<String>) -> Self {
        Self {
            created: iso_time(record.created_ms / 1000),
            description: record.description,
            expires: record
                .expires_ms
                .map(|expires_ms| iso_time(expires_ms / 1000)),
            id: format_token_id(record.id),
            project: record.project,
            role: record.role,
            token: secret,
        }
    }
}

pub(super) async fn create(call: &Call<'_>) -> ApiResult {
    let request = call.json(r#"{"project": "billing", "role": "produce"}"#, read_request)?;
    let made = call.caller.create_token(request).await?;

    let response = reply::json(
        StatusCode::CREATED,
        &Token::new(made.record, Some(made.secret)),
    );
    Ok(reply::with_header(response, CACHE_CONTROL, "no-store"))
}

fn read_request(document: Json<'_>) -> ApiResult<TokenRequest> {
    // A misspelt `ttl` must not give a token that never expires.
    let fields = document
        .object("the body")?
        .only(&["project", "role", "description", "ttl"])?;
    let role = fields.require("role", "the body")?.string("role")?;
    let unknown_role = || {
        let names: Vec<_> = Role::all().map(Role::name).collect();
        ApiError::not_among("role", &role, &names)
    };

    Ok(TokenRequest {
        project: fields.string("project")?,
        role: Role::from_name(&role).ok_or_else(unknown_role)?,
        description: fields.string("description")?.unwrap_or_default(),
        ttl_s: fields.whole("ttl", 1..=u32::MAX)?,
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
            out.value(&Token::new(record, None));
        });
        out.raw("]}").reply(StatusCode::OK)
    };
    Ok(call.caller.compute(found.reservation.amount(), write).await)
}

pub(super) async fn revoke(call: &Call<'_>) -> ApiResult {
    let unknown = || ApiError::refused(Refusal::NoSuchToken, "");
    let id = parse_token_id(&call.item).ok_or_else(unknown)?;
    call.caller.revoke_token(id).await?;
    Ok(reply::no_content())
}
