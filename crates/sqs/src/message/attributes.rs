//! A message's attributes: their grammar as they are sent, and which of them a receive gets.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use quorate_service::excerpt;
use quorate_state_machine::proto::Attribute;

use super::characters;
use crate::error::{Kind, SqsError, SqsResult};
use crate::input::Input;
use crate::output::Output;

const ATTRIBUTES_MAX: usize = 10;
/// Of a name, and of a type with its label.
const NAME_CHARS_MAX: usize = 256;
const NUMBER_DIGITS_MAX: usize = 38;

pub(crate) const TRACE_HEADER: &str = "AWSTraceHeader";
/// It is not counted in a message's size, so it needs a bound of its own.
pub(crate) const TRACE_HEADER_BYTES_MAX: usize = 1024;

/// The commonest type is stored as nothing.
pub(crate) fn data_type(attribute: &Attribute) -> &str {
    match attribute.data_type.as_str() {
        "" => "String",
        other => other,
    }
}

pub(crate) fn read(message: &Input) -> SqsResult<Vec<Attribute>> {
    let given = message.object_map("MessageAttributes")?;
    if given.len() > ATTRIBUTES_MAX {
        return Err(SqsError::invalid(format!(
            "Number of message attributes [{}] exceeds the allowed maximum [{ATTRIBUTES_MAX}].",
            given.len()
        )));
    }

    let read_one = |(name, fields)| {
        check_name(name)?;
        read_value(name, fields)
    };
    given.into_iter().map(read_one).collect()
}

/// The one system attribute that can be sent, if it was.
pub(crate) fn read_trace_header(message: &Input) -> SqsResult<Option<Attribute>> {
    let mut found = None;
    for (name, fields) in message.object_map("MessageSystemAttributes")? {
        if name != TRACE_HEADER {
            return Err(SqsError::invalid(format!(
                "The message system attribute '{}' is invalid. Only {TRACE_HEADER} can be sent.",
                excerpt(name)
            )));
        }

        let attribute = read_value(name, fields)?;
        if data_type(&attribute) != "String" || attribute.value.len() > TRACE_HEADER_BYTES_MAX {
            let problem = format!("must be a String of up to {TRACE_HEADER_BYTES_MAX} bytes.");
            return Err(invalid(name, &problem));
        }
        found = Some(attribute);
    }
    Ok(found)
}

fn check_name(name: &str) -> SqsResult<()> {
    let is_allowed = |character: char| character.is_alphanumeric() || "_-.".contains(character);
    let has_prefix = |prefix: &str| {
        name.get(..prefix.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(prefix))
    };

    let rule = if !(1..=NAME_CHARS_MAX).contains(&name.chars().count()) {
        &format!("must have 1 to {NAME_CHARS_MAX} characters")
    } else if !name.chars().all(is_allowed) {
        "can contain letters, digits, underscore (_), hyphen (-), and period (.) characters"
    } else if name.split('.').any(str::is_empty) {
        "cannot begin or end with a period, or have two in a row"
    } else if has_prefix("AWS.") || has_prefix("Amazon.") {
        "cannot begin with AWS. or Amazon., which are reserved"
    } else {
        return Ok(());
    };
    Err(SqsError::invalid(format!(
        "The message attribute name '{}' is invalid. Attribute name {rule}.",
        excerpt(name)
    )))
}

fn read_value(name: &str, fields: &Input) -> SqsResult<Attribute> {
    // The first two are JSON's names, and the others Query's.
    let lists = [
        "StringListValues",
        "BinaryListValues",
        "StringListValue",
        "BinaryListValue",
    ];
    if lists.iter().any(|list| fields.has(list)) {
        let problem = "Message attribute list values are not supported.";
        return Err(SqsError::new(Kind::UnsupportedOperation, problem));
    }

    let full_type = fields.text("DataType")?.unwrap_or_default();
    let base_type = check_type(name, full_type)?;
    let (field, other_field) = match base_type {
        "Binary" => ("BinaryValue", "StringValue"),
        _ => ("StringValue", "BinaryValue"),
    };
    let text = fields.text(field)?.unwrap_or_default();
    if text.is_empty() || fields.has(other_field) {
        let problem =
            format!("of type {base_type} must have a non-empty {field}, and no {other_field}.");
        return Err(invalid(name, &problem));
    }

    let mut attribute = Attribute {
        name: name.to_owned(),
        ..Attribute::default()
    };
    if full_type != "String" {
        attribute.data_type = full_type.to_owned();
    }
    if base_type == "Binary" {
        let not_base64 = |_| invalid(name, "has a BinaryValue that is not base64.");
        attribute.binary = BASE64_STANDARD.decode(text).map_err(not_base64)?.into();
        return Ok(attribute);
    }

    if let Some(problem) = characters::problem_with(text) {
        return Err(invalid(name, &problem));
    }
    if base_type == "Number" && !is_number(text) {
        let problem = format!(
            "must be a number of up to {NUMBER_DIGITS_MAX} digits, between 1e-128 and 1e126 in size."
        );
        return Err(invalid(name, &problem));
    }
    attribute.value = text.to_owned();
    Ok(attribute)
}

/// Gives the type without its label.
fn check_type<'a>(name: &str, full_type: &'a str) -> SqsResult<&'a str> {
    let (base_type, _label) = full_type.split_once('.').unwrap_or((full_type, ""));
    if !matches!(base_type, "String" | "Number" | "Binary") {
        let problem = "has an invalid message attribute type, the set of supported type prefixes \
                       is Binary, Number, and String.";
        return Err(invalid(name, problem));
    }
    if full_type.chars().count() > NAME_CHARS_MAX {
        let problem = format!("has a type of more than {NAME_CHARS_MAX} characters.");
        return Err(invalid(name, &problem));
    }
    match characters::problem_with(full_type) {
        Some(problem) => Err(invalid(name, &format!("has a type that {problem}"))),
        None => Ok(base_type),
    }
}

/// A number is stored as it was spelled, since the sender's digest is of that.
fn is_number(text: &str) -> bool {
    let Ok(number) = text.parse::<f64>() else {
        return false;
    };
    let mantissa = text.split(['e', 'E']).next().unwrap_or_default();
    let significant = mantissa.trim_matches(['+', '-', '0', '.']);
    let digits = significant.bytes().filter(u8::is_ascii_digit).count();
    significant.is_empty()
        || digits <= NUMBER_DIGITS_MAX && (1e-128..=1e126).contains(&number.abs())
}

fn invalid(name: &str, problem: &str) -> SqsError {
    let name = excerpt(name);
    SqsError::invalid(format!("The message attribute '{name}' {problem}"))
}

/// Whether one of a receive's `MessageAttributeNames` asks for the attribute with this name.
pub(crate) fn matches(pattern: &str, name: &str) -> bool {
    pattern == name
        || pattern == "*"
        || pattern.eq_ignore_ascii_case("All")
        || pattern
            .strip_suffix(".*")
            .is_some_and(|prefix| name.starts_with(prefix))
}

/// An entry of a received message's `MessageAttributes`.
pub(crate) fn write(attribute: Attribute) -> (String, Output) {
    let fields = Output::new().text("DataType", data_type(&attribute));
    let fields = if attribute.binary.is_empty() {
        fields.text("StringValue", attribute.value)
    } else {
        fields.text("BinaryValue", BASE64_STANDARD.encode(&attribute.binary))
    };
    (attribute.name, fields)
}
