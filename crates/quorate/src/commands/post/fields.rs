//! The flags that apply to every message of a post, and the fields of a message.

use std::collections::BTreeMap;

use anyhow::ensure;
use clap::{Args, value_parser};
use serde::Serialize;
use serde_json::value::RawValue;

use crate::export_line::ExportLine;

const YEAR_S: i64 = 365 * 24 * 3600;

#[derive(Args)]
pub struct FieldFlags {
    /// The messages' life, from when they are due [default: the queue's]
    #[arg(long, value_name = "SECONDS")]
    ttl: Option<u32>,
    /// Hold them back for this long, up to a year
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u32).range(..=YEAR_S))]
    delay: Option<u32>,
    /// Hold them back until this RFC 3339 time, such as 2030-01-31T09:00:00+01:00
    #[arg(long, value_name = "TIME", conflicts_with = "delay")]
    deliver_at: Option<String>,
    /// From 0 to 9; higher is claimed first [default: 4]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(..=9))]
    priority: Option<u32>,
    /// A string that goes with each body; may be given several times
    #[arg(long = "attribute", value_name = "NAME=VALUE", value_parser = parse_attribute)]
    attributes: Vec<(String, String)>,
    /// Their ordered group
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
}

fn parse_attribute(text: &str) -> Result<(String, String), &'static str> {
    match text.split_once('=') {
        Some((name, value)) if !name.is_empty() => Ok((name.to_owned(), value.to_owned())),
        _ => Err("give NAME=VALUE, such as trace=4bf92f35"),
    }
}

impl FieldFlags {
    pub fn to_fields(&self) -> anyhow::Result<Fields> {
        let mut attributes = BTreeMap::new();
        for (name, value) in &self.attributes {
            let earlier = attributes.insert(name.clone(), value.clone());
            ensure!(earlier.is_none(), "--attribute gives {name:?} twice");
        }

        Ok(Fields {
            ttl: self.ttl,
            delay: None,
            deliver_in: self.delay,
            deliver_at: self.deliver_at.clone(),
            priority: self.priority,
            attributes,
            attribute_types: BTreeMap::new(),
            group: self.group.clone(),
        })
    }
}

/// All of a message but its body.
#[derive(Clone, Default, Serialize)]
pub struct Fields {
    #[serde(skip_serializing_if = "Option::is_none")]
    ttl: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    delay: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    deliver_in: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    deliver_at: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    priority: Option<u32>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    attributes: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    attribute_types: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    group: Option<String>,
}

impl Fields {
    /// An exported message's fields, and its body.
    pub fn of_exported(line: ExportLine) -> (Self, Box<RawValue>) {
        let fields = Self {
            ttl: line.ttl,
            deliver_at: line.deliver_at,
            priority: line.priority,
            attributes: line.attributes,
            attribute_types: line.attribute_types,
            group: line.group,
            ..Self::default()
        };
        (fields, line.body)
    }

    /// What a flag gives takes the place of what the message has.
    pub fn override_with(&mut self, flags: &Self) {
        self.ttl = flags.ttl.or(self.ttl);
        self.priority = flags.priority.or(self.priority);
        self.group = flags.group.clone().or(self.group.take());
        if flags.delay.is_some() || flags.deliver_in.is_some() || flags.deliver_at.is_some() {
            self.delay = flags.delay;
            self.deliver_in = flags.deliver_in;
            self.deliver_at = flags.deliver_at.clone();
        }
        for (name, value) in &flags.attributes {
            self.attributes.insert(name.clone(), value.clone());
            self.attribute_types.remove(name);
        }
    }

    /// The flags in use whose fields an older node ignores.
    pub fn newer_flags(&self) -> Vec<&'static str> {
        let flags = [
            self.deliver_in.map(|_| "--delay"),
            self.deliver_at.as_ref().map(|_| "--deliver-at"),
            self.priority.map(|_| "--priority"),
            (!self.attributes.is_empty()).then_some("--attribute"),
        ];
        flags.into_iter().flatten().collect()
    }

    /// Sends `--delay` as `delay`, in place of `deliver_in`.
    pub fn use_zaqar_delay(&mut self) {
        self.delay = self.deliver_in.take();
    }
}
