//! The tree of an action's result, and how a handler builds it.

use bytes::Bytes;
use quorate_cluster::Reservation;

/// About what a name and the punctuation around a value come to.
const FIELD_BYTES: usize = 32;

pub(super) enum Value {
    Text(String),
    /// Text that is already a JSON string, with its quotes.
    JsonString(Bytes),
    Number(u64),
    Flag(bool),
    Object(Output),
    List(Vec<Value>),
    Map(Vec<(String, Value)>),
}

/// The fields of a result, or of an object in it. Empty lists and maps are left out.
///
/// The name of a list or a map needs a row in `flattened`.
#[derive(Default)]
pub(crate) struct Output {
    pub(super) fields: Vec<(&'static str, Value)>,
    /// XML tells a result that has no fields from an action that has no result.
    pub(super) is_absent: bool,
    /// Counts the fields' memory until they are written.
    reservation: Option<Reservation>,
}

impl Output {
    pub fn new() -> Self {
        Self::default()
    }

    /// For an action that never has a result, such as DeleteQueue.
    pub fn none() -> Self {
        Self {
            is_absent: true,
            ..Self::default()
        }
    }

    pub fn text(self, name: &'static str, text: impl Into<String>) -> Self {
        self.with(name, Value::Text(text.into()))
    }

    pub fn optional_text(self, name: &'static str, text: Option<impl Into<String>>) -> Self {
        match text {
            Some(text) => self.text(name, text),
            None => self,
        }
    }

    /// Text that is already a JSON string, so that a JSON reply can copy it as it is.
    pub fn json_string(self, name: &'static str, json: Bytes) -> Self {
        self.with(name, Value::JsonString(json))
    }

    pub fn number(self, name: &'static str, number: u64) -> Self {
        self.with(name, Value::Number(number))
    }

    pub fn flag(self, name: &'static str, flag: bool) -> Self {
        self.with(name, Value::Flag(flag))
    }

    pub fn texts(self, name: &'static str, items: impl IntoIterator<Item = String>) -> Self {
        self.list(name, items.into_iter().map(Value::Text).collect())
    }

    pub fn objects(self, name: &'static str, items: impl IntoIterator<Item = Output>) -> Self {
        self.list(name, items.into_iter().map(Value::Object).collect())
    }

    pub fn text_map(
        self,
        name: &'static str,
        entries: impl IntoIterator<Item = (impl Into<String>, String)>,
    ) -> Self {
        let entries = entries.into_iter();
        let entries = entries.map(|(key, text)| (key.into(), Value::Text(text)));
        self.map(name, entries.collect())
    }

    pub fn object_map(
        self,
        name: &'static str,
        entries: impl IntoIterator<Item = (String, Output)>,
    ) -> Self {
        let entries = entries.into_iter();
        let entries = entries.map(|(key, object)| (key, Value::Object(object)));
        self.map(name, entries.collect())
    }

    pub fn counted_by(mut self, reservation: Option<Reservation>) -> Self {
        self.reservation = reservation;
        self
    }

    /// About how long it is when it is written.
    pub fn size_bytes(&self) -> usize {
        let fields = self.fields.iter();
        fields.map(|(_, value)| value.size_bytes()).sum()
    }

    fn list(self, name: &'static str, items: Vec<Value>) -> Self {
        if items.is_empty() {
            return self;
        }
        self.with(name, Value::List(items))
    }

    fn map(self, name: &'static str, entries: Vec<(String, Value)>) -> Self {
        if entries.is_empty() {
            return self;
        }
        self.with(name, Value::Map(entries))
    }

    fn with(mut self, name: &'static str, value: Value) -> Self {
        self.fields.push((name, value));
        self
    }
}

impl Value {
    fn size_bytes(&self) -> usize {
        let entry_bytes = |(key, value): &(String, Value)| key.len() + value.size_bytes();
        let content_bytes = match self {
            Self::Text(text) => text.len(),
            Self::JsonString(json) => json.len(),
            Self::Number(_) | Self::Flag(_) => 0,
            Self::Object(object) => object.size_bytes(),
            Self::List(items) => items.iter().map(Self::size_bytes).sum(),
            Self::Map(entries) => entries.iter().map(entry_bytes).sum(),
        };
        FIELD_BYTES + content_bytes
    }
}
