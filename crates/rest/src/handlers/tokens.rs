//! Built-in tokens, and pre-signed URLs.

use http::StatusCode;
use http::header::CACHE_CONTROL;
use jiff::{SignedDuration, Timestamp};
use quorate_auth::signing::{Grant, METHODS, RESOURCES, parse_time};
use quorate_auth::{DEFAULT_PROJECT, Role, format_token_id, mint_token, parse_token_id};
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{CreateToken, RevokeToken, TokenRecord};
use quorate_state_machine::{Outcome, Refusal};
use serde_json::{Value, json};

use crate::call::{Call, check_project_id};
use crate::error::{ApiError, ApiResult, excerpt};
use crate::input::json::{Json, Object};
use crate::reply::{self, JsonText, iso_time};

const DESCRIPTION_CHARS_MAX: usize = 200;
const SHARE_TIME_DEFAULT: SignedDuration = SignedDuration::from_hours(24);

fn describe(token: &TokenRecord) -> Value {
    json!({
        "id": format_token_id(token.id),
        "project": token.project,
        "role": token.role,
        "description": token.description,
        "created": iso_time(token.created_ms / 1000),
        "expires": token.expires_ms.map(|expires_ms| iso_time(expires_ms / 1000)),
    })
}

pub(super) async fn create(call: &Call<'_>) -> ApiResult {
    let (id, text, hash) = mint_token();
    let create = call.json(r#"{"project": "billing", "role": "produce"}"#, |document| {
        // A misspelt `ttl` must not give a token that never expires.
        let fields =
            document
                .object("the body")?
                .only(&["project", "role", "description", "ttl"])?;
        let (role, project) = (
            fields.require("role", "the body")?.string("role")?,
            fields.string("project")?,
        );
        let role = Role::from_name(&role).ok_or_else(|| {
            not_among("role", &role, &Vec::from_iter(Role::all().map(Role::name)))
        })?;
        let (project, description) = (
            project.unwrap_or(DEFAULT_PROJECT.into()),
            fields.string("description")?.unwrap_or_default(),
        );
        check_project_id(&project, call.limits())?;
        if description.chars().count() > DESCRIPTION_CHARS_MAX {
            return Err(ApiError::invalid(format!(
                "description is longer than {DESCRIPTION_CHARS_MAX} characters"
            )));
        }
        let token = TokenRecord {
            id,
            hash: hash.into(),
            project,
            role: role.name().into(),
            description,
            ..TokenRecord::default()
        };
        Ok(CreateToken {
            token: Some(token),
            ttl_s: fields.whole("ttl", 1..=u32::MAX)?,
        })
    })?;
    match call.execute(Action::CreateToken(create)).await? {
        Outcome::Token(token) => {
            tracing::info!(
                id = format_token_id(id),
                project = token.project,
                role = token.role,
                "made a token"
            );
            let mut described = describe(&token);
            described["token"] = text.into();
            Ok(reply::with_header(
                reply::json(StatusCode::CREATED, &described),
                CACHE_CONTROL,
                "no-store",
            ))
        }
        other => Err(ApiError::unexpected(&other)),
    }
}

pub(super) async fn list(call: &Call<'_>) -> ApiResult {
    let found = call
        .node
        .read_charged(call.account(), |view| view.tokens())
        .await?;
    let mut tokens = found.value;
    let write = move || {
        tokens.sort_by_key(|token| token.created_ms);
        let mut out = JsonText::default();
        out.raw(r#"{"tokens":["#)
            .each(tokens, |out, token| _ = out.value(&describe(&token)))
            .raw("]}");
        out.reply(StatusCode::OK)
    };
    Ok(call.compute(found.reservation.amount(), write).await)
}

pub(super) async fn revoke(call: &Call<'_>) -> ApiResult {
    let id = parse_token_id(&call.item).ok_or_else(|| call.refused(Refusal::NoSuchToken))?;
    call.execute(Action::RevokeToken(RevokeToken { id }))
        .await
        .map(|_| reply::no_content())
}

fn not_among(field: &str, value: &str, allowed: &[&str]) -> ApiError {
    ApiError::invalid(format!(
        "{field} has {:?}, but may have only {}",
        excerpt(value),
        allowed.join(", ")
    ))
}

/// The strings of a list, each of which must be allowed.
fn choices(
    fields: &Object<'_>,
    key: &str,
    allowed: &[&str],
    by_default: &str,
) -> ApiResult<Vec<String>> {
    let choose = |item: Json<'_>| {
        let text = item.string(format_args!("an item of {key}"))?;
        allowed
            .iter()
            .find(|choice| choice.eq_ignore_ascii_case(&text))
            .map(|choice| choice.to_string())
            .ok_or_else(|| not_among(key, &text, allowed))
    };
    let items = fields
        .get(key)
        .map(|list| list.array(key))
        .transpose()?
        .unwrap_or_default();
    if items.is_empty() {
        Ok(vec![by_default.to_owned()])
    } else {
        items.into_iter().map(choose).collect()
    }
}

pub(super) async fn share(call: &Call<'_>) -> ApiResult {
    let now = Timestamp::from_millisecond(call.node.wall_time_ms() as i64).unwrap_or_default();
    let grant = call.json(
        r#"{"paths": ["messages"], "methods": ["GET"]}"#,
        |document| {
            let fields = document
                .object("the body")?
                .only(&["paths", "methods", "expires"])?;
            let paths = choices(&fields, "paths", &RESOURCES, "messages")?
                .into_iter()
                .map(|part| format!("{}/{part}", call.queue_path()));
            let expires = match fields.string("expires")? {
                None => now.saturating_add(SHARE_TIME_DEFAULT).unwrap_or(now),
                Some(text) => parse_time(&text)
                    .filter(|expires| *expires > now)
                    .ok_or_else(|| {
                        ApiError::invalid(format!(
                            "expires is {:?}, but must be an ISO 8601 time after {now:.0}",
                            excerpt(&text)
                        ))
                    })?,
            };
            let grant = Grant::new(
                paths.collect(),
                choices(&fields, "methods", &METHODS, "GET")?,
                call.queue.project.clone(),
                expires,
            );
            grant.ok_or_else(|| ApiError::invalid("these paths cannot be shared"))
        },
    )?;
    // The signature outlives the token, so a node that cannot tell whether that was revoked signs
    // nothing.
    call.node.read(|_| Ok(())).await?;
    let signature = call.app.security.signer.sign(&call.node, &grant).await?;
    let (paths, methods, project, expires) = (
        grant.paths(),
        grant.methods(),
        grant.project(),
        grant.expires(),
    );
    Ok(reply::json(
        StatusCode::OK,
        &json!({"paths": paths, "methods": methods, "project": project, "expires": expires, "signature": signature}),
    ))
}
