//! The JSON of Keystone's requests and replies, as far as it is used here.

use serde::{Deserialize, Serialize};

#[derive(Serialize)]
pub struct LoginRequest<'a> {
    pub auth: Auth<'a>,
}

#[derive(Serialize)]
pub struct Auth<'a> {
    pub identity: &'a Identity,
    pub scope: &'a Scope,
}

#[derive(Clone, Serialize)]
pub struct Identity {
    methods: [&'static str; 1],
    password: PasswordMethod,
}

impl Identity {
    pub fn with_password(user: User) -> Self {
        Self {
            methods: ["password"],
            password: PasswordMethod { user },
        }
    }

    pub fn set_password(&mut self, password: String) {
        self.password.user.password = password;
    }
}

#[derive(Clone, Serialize)]
struct PasswordMethod {
    user: User,
}

#[derive(Clone, Serialize)]
pub struct User {
    pub domain: Named,
    pub name: String,
    pub password: String,
}

/// What the token of a login is good for.
#[derive(Serialize)]
pub enum Scope {
    #[serde(rename = "project")]
    Project { domain: Named, name: String },
    #[serde(rename = "OS-TRUST:trust")]
    Trust { id: String },
}

/// The reply both to a login and to a question about a token.
#[derive(Deserialize)]
pub struct TokenReply {
    pub token: TokenInfo,
}

#[derive(Deserialize)]
pub struct TokenInfo {
    pub issued_at: Option<String>,
    pub expires_at: String,
    pub user: Identified,
    pub project: Option<Identified>,
    #[serde(default)]
    pub roles: Vec<Named>,
    /// Absent if Keystone has no admin project, and from the token of a trust.
    pub is_admin_project: Option<bool>,
    pub application_credential: Option<ApplicationCredential>,
}

#[derive(Deserialize)]
pub struct ApplicationCredential {
    pub access_rules: Option<Vec<AccessRule>>,
}

#[derive(Deserialize)]
pub struct AccessRule {
    pub service: String,
    pub method: String,
    pub path: String,
}

#[derive(Serialize)]
pub struct TrustRequest<'a> {
    pub trust: NewTrust<'a>,
}

/// Lets the trustee act as the trustor, with these roles in this project.
#[derive(Serialize)]
pub struct NewTrust<'a> {
    pub impersonation: bool,
    pub project_id: &'a str,
    pub roles: Vec<Named>,
    pub trustee_user_id: &'a str,
    pub trustor_user_id: &'a str,
}

#[derive(Deserialize)]
pub struct TrustReply {
    pub trust: Identified,
}

#[derive(Deserialize)]
pub struct Identified {
    pub id: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Named {
    pub name: String,
}
