//! Flattens an action's JSON input into the form of the Query protocol.

use quorate_client::sigv4::escape;
use serde_json::Value;

/// The whole form, with `Action` and `Version`.
pub fn form(action: &str, input: &Value) -> String {
    let mut form = Form {
        action,
        text: format!("Action={}&Version=2012-11-05", escape(action)),
    };
    form.add_members("", input);
    form.text
}

struct Form<'a> {
    action: &'a str,
    text: String,
}

impl Form<'_> {
    fn add_members(&mut self, prefix: &str, structure: &Value) {
        for (member, value) in structure.as_object().unwrap() {
            match (value, map_names(member)) {
                (Value::Object(map), Some((entry, key_name))) => {
                    for (index, (key, value)) in map.iter().enumerate() {
                        let entry = format!("{prefix}{entry}.{}", index + 1);
                        self.add(&format!("{entry}.{key_name}"), &key.as_str().into());
                        self.add(&format!("{entry}.Value"), value);
                    }
                }
                (Value::Array(list), _) => {
                    let item = self.item_name(member);
                    for (index, value) in list.iter().enumerate() {
                        self.add(&format!("{prefix}{item}.{}", index + 1), value);
                    }
                }
                _ => self.add(&format!("{prefix}{member}"), value),
            }
        }
    }

    fn add(&mut self, name: &str, value: &Value) {
        let text = match value {
            Value::Null => return,
            Value::Object(_) => return self.add_members(&format!("{name}."), value),
            Value::String(text) => escape(text),
            other => escape(&other.to_string()),
        };
        self.text += &format!("&{}={text}", escape(name));
    }

    fn item_name(&self, list: &str) -> String {
        match list {
            "Entries" => format!("{}RequestEntry", self.action),
            "Actions" => "ActionName".to_owned(),
            _ => list.strip_suffix('s').unwrap_or(list).to_owned(),
        }
    }
}

/// What a map's entries and their keys are called.
fn map_names(member: &str) -> Option<(&'static str, &'static str)> {
    match member {
        "Attributes" => Some(("Attribute", "Name")),
        "Tags" | "tags" => Some(("Tag", "Key")),
        "MessageAttributes" => Some(("MessageAttribute", "Name")),
        "MessageSystemAttributes" => Some(("MessageSystemAttribute", "Name")),
        _ => None,
    }
}
