//! One message as a line of JSON: what `quorate queue export` writes and `quorate post` reads.

use std::collections::BTreeMap;

use anyhow::ensure;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::output::json_in_one_line;

pub const FORMAT: u32 = 1;
/// The key that tells such a line from a plain body.
const MARK: &str = "quorate_export";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ExportLine {
    /// The format.
    pub quorate_export: u32,
    /// For the reader. A post makes a new message, with its own id and no history.
    pub history: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deliver_at: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub attributes: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub attribute_types: BTreeMap<String, String>,
    pub body: Box<RawValue>,
    /// The body's own text, if that has a line break or another control character.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exact_body: Option<String>,
}

#[derive(Deserialize)]
struct Marked {
    quorate_export: Option<IgnoredAny>,
}

impl ExportLine {
    /// `None` if the JSON is a plain body.
    pub fn parse(json: &str) -> anyhow::Result<Option<Self>> {
        let is_marked = json.starts_with('{')
            && json.contains(MARK)
            && serde_json::from_str(json).is_ok_and(|line: Marked| line.quorate_export.is_some());
        if !is_marked {
            return Ok(None);
        }

        let mut line: Self = serde_json::from_str(json)?;
        ensure!(
            line.quorate_export == FORMAT,
            "its format is {}, and this release reads only {FORMAT}",
            line.quorate_export
        );
        // If the two differ, someone has edited the body, and means that to be posted.
        if let Some(exact) = line.exact_body.take()
            && json_in_one_line(&exact) == line.body.get()
        {
            line.body = RawValue::from_string(exact)?;
        }
        Ok(Some(line))
    }

    /// Without the line's end.
    pub fn into_text(mut self) -> anyhow::Result<String> {
        let body = self.body.get();
        if json_in_one_line(body) != body {
            self.exact_body = Some(body.to_owned());
        }
        Ok(json_in_one_line(&serde_json::to_string(&self)?))
    }
}
