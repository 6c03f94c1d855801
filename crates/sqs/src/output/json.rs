//! Writes a reply in the JSON dialect.

use super::value::{Output, Value};
use crate::error::SqsError;

pub(super) fn success(output: &Output) -> Vec<u8> {
    let mut out = Vec::with_capacity(output.size_bytes());
    write_object(&mut out, output);
    out
}

pub(super) fn error(error: &SqsError) -> Vec<u8> {
    let type_name = format!("com.amazonaws.sqs#{}", error.kind.type_name());
    let fields = Output::new()
        .text("__type", type_name)
        .text("message", &error.message);
    success(&fields)
}

fn write_object(out: &mut Vec<u8>, object: &Output) {
    let fields = object.fields.iter();
    write_fields(out, fields.map(|(name, value)| (*name, value)));
}

fn write_fields<'a>(out: &mut Vec<u8>, fields: impl Iterator<Item = (&'a str, &'a Value)>) {
    out.push(b'{');
    for (index, (name, value)) in fields.enumerate() {
        if index > 0 {
            out.push(b',');
        }
        write_scalar(out, name);
        out.push(b':');
        write_value(out, value);
    }
    out.push(b'}');
}

fn write_value(out: &mut Vec<u8>, value: &Value) {
    match value {
        Value::Text(text) => write_scalar(out, text),
        Value::JsonString(json) => out.extend_from_slice(json),
        Value::Number(number) => write_scalar(out, number),
        Value::Flag(flag) => write_scalar(out, flag),
        Value::Object(object) => write_object(out, object),
        Value::Map(entries) => {
            write_fields(out, entries.iter().map(|(key, value)| (&**key, value)));
        }
        Value::List(items) => {
            out.push(b'[');
            for (index, item) in items.iter().enumerate() {
                if index > 0 {
                    out.push(b',');
                }
                write_value(out, item);
            }
            out.push(b']');
        }
    }
}

fn write_scalar(out: &mut Vec<u8>, scalar: &(impl serde::Serialize + ?Sized)) {
    serde_json::to_writer(out, scalar).expect("memory takes any write");
}
