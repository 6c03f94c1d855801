//! Builds the description of one operation: its parameters, its body and its responses.

use serde_json::{Map, Value, json};

use super::schemas;

/// One operation in one version.
#[derive(Default)]
pub(super) struct Description {
    pub summary: &'static str,
    pub parameters: Vec<Value>,
    pub body: Option<Value>,
    pub responses: Map<String, Value>,
}

impl Description {
    pub fn new(summary: &'static str) -> Self {
        Self {
            summary,
            ..Self::default()
        }
    }

    pub fn when(self, condition: bool, add: impl FnOnce(Self) -> Self) -> Self {
        if condition { add(self) } else { self }
    }

    pub fn query(mut self, name: &str, schema: Value, description: &str) -> Self {
        self.parameters.push(json!({
            "name": name,
            "in": "query",
            "explode": false,
            "schema": schema,
            "description": description,
        }));
        self
    }

    pub fn idempotent(mut self) -> Self {
        self.parameters.push(json!({
            "name": "Idempotency-Key",
            "in": "header",
            "schema": {"type": "string", "minLength": 1, "maxLength": 255},
            "description": "A repeat gets the first answer",
        }));
        self.error(
            409,
            "The Idempotency-Key has been used for a different request",
        )
    }

    pub fn body(self, required: bool, schema: Value) -> Self {
        self.typed_body("application/json", required, schema)
    }

    pub fn typed_body(mut self, media_type: &str, required: bool, schema: Value) -> Self {
        self.body =
            Some(json!({"required": required, "content": {media_type: {"schema": schema}}}));
        self
    }

    pub fn empty(mut self, status: u16, description: &str) -> Self {
        self.responses
            .insert(status.to_string(), json!({"description": description}));
        self
    }

    pub fn json(self, status: u16, description: &str, schema: Value) -> Self {
        self.typed(status, description, "application/json", schema)
    }

    pub fn typed(
        mut self,
        status: u16,
        description: &str,
        media_type: &str,
        schema: Value,
    ) -> Self {
        self.responses.insert(
            status.to_string(),
            json!({"description": description, "content": {media_type: {"schema": schema}}}),
        );
        self
    }

    pub fn error(self, status: u16, description: &str) -> Self {
        self.json(status, description, schemas::named("Error"))
    }

    /// For the errors that any route can give, unless it has more to say of them.
    pub fn common_error(self, status: u16, description: &str) -> Self {
        let is_new = !self.responses.contains_key(&status.to_string());
        self.when(is_new, |this| this.error(status, description))
    }
}
