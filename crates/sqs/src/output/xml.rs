//! Writes a reply in the Query dialect, which is XML.

use quorate_http::reply::Content;

use super::value::{Output, Value};
use super::xml_text::XmlText;
use crate::action::Action;
use crate::error::SqsError;
use crate::flattened;

const DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
const NAMESPACE: &str = "http://queue.amazonaws.com/doc/2012-11-05/";

pub(super) fn success(action: Action, output: &Output, request_id: &str) -> Content {
    let name = action.name();
    document(&format!("{name}Response"), |xml| {
        if !output.is_absent {
            xml.element(&format!("{name}Result"), |xml| xml.fields(output, action));
        }
        xml.element("ResponseMetadata", |xml| xml.leaf("RequestId", request_id));
    })
}

pub(super) fn error(error: &SqsError, request_id: &str) -> Content {
    document("ErrorResponse", |xml| {
        xml.element("Error", |xml| {
            xml.leaf("Type", error.kind.fault());
            xml.leaf("Code", error.kind.code());
            xml.leaf("Message", &error.message);
        });
        xml.leaf("RequestId", request_id);
    })
}

fn document(root: &str, content: impl FnOnce(&mut Xml)) -> Content {
    let opening = format!(r#"{DECLARATION}<{root} xmlns="{NAMESPACE}">"#);
    let mut xml = Xml(XmlText::default());
    xml.0.markup([&opening]);
    content(&mut xml);
    xml.0.markup(["</", root, ">"]);
    xml.0.into_content()
}

/// The names of elements are always ours. A client's text goes only through [`XmlText::text`].
struct Xml(XmlText);

impl Xml {
    fn fields(&mut self, object: &Output, action: Action) {
        for (name, value) in &object.fields {
            self.field(name, value, action);
        }
    }

    fn field(&mut self, name: &str, value: &Value, action: Action) {
        match value {
            Value::Text(text) => self.leaf(name, text),
            Value::JsonString(json) => {
                let text: String = serde_json::from_slice(json).expect("it is a JSON string");
                self.leaf(name, &text);
            }
            Value::Number(number) => self.leaf(name, &number.to_string()),
            Value::Flag(flag) => self.leaf(name, &flag.to_string()),
            Value::Object(object) => self.element(name, |xml| xml.fields(object, action)),
            Value::List(items) => {
                let element = flattened::element_of(name, action);
                for item in items {
                    self.field(&element, item, action);
                }
            }
            Value::Map(entries) => {
                let element = flattened::element_of(name, action);
                let key_name = flattened::key_of(name).expect("every map has its row");
                for (key, value) in entries {
                    self.element(&element, |xml| {
                        xml.leaf(key_name, key);
                        xml.field("Value", value, action);
                    });
                }
            }
        }
    }

    fn leaf(&mut self, name: &str, text: &str) {
        self.element(name, |xml| xml.0.text(text));
    }

    fn element(&mut self, name: &str, content: impl FnOnce(&mut Self)) {
        self.0.markup(["<", name, ">"]);
        content(self);
        self.0.markup(["</", name, ">"]);
    }
}
