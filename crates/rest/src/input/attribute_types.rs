//! A post's `attribute_types`, with which a message that SQS sent can be posted again as it was.

use std::fmt::Arguments;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use quorate_service::{ATTRIBUTE_NAME_CHARS_MAX, ATTRIBUTES_MAX, excerpt};
use quorate_state_machine::proto::Attribute;

use super::json::Object;
use crate::error::{ApiError, ApiResult};

/// Gives `attributes` the types that the message's `fields` name.
pub(super) fn apply(
    what: Arguments<'_>,
    fields: &Object<'_>,
    attributes: &mut [Attribute],
) -> ApiResult<()> {
    let Some(types) = fields.get("attribute_types") else {
        return Ok(());
    };
    let types = types.object(format_args!("{what}.attribute_types"))?;
    if types.fields().count() > ATTRIBUTES_MAX {
        return Err(ApiError::invalid(format!(
            "{what}.attribute_types may have at most {ATTRIBUTES_MAX} entries"
        )));
    }

    for (name, data_type) in types.fields() {
        let what = format!("{what}.attribute_types[{:?}]", excerpt(name));
        let data_type = data_type.string(&what)?;
        let attribute = attributes.iter_mut().find(|known| known.name == name);
        attribute
            .ok_or("names no attribute")
            .and_then(|attribute| set_type(attribute, data_type))
            .map_err(|problem| ApiError::invalid(format!("{what} {problem}")))?;
    }
    Ok(())
}

fn set_type(attribute: &mut Attribute, data_type: String) -> Result<(), &'static str> {
    if !attribute.data_type.is_empty() {
        return Err("is given twice");
    }
    // SQS's replies may be XML, which cannot carry these.
    let is_forbidden =
        |character| !matches!(character, '\t' | '\n' | '\r' | ' '..='\u{FFFD}' | '\u{10000}'..);
    if data_type.contains(is_forbidden) || data_type.chars().count() > ATTRIBUTE_NAME_CHARS_MAX {
        return Err("is too long, or has a control character");
    }

    match data_type.split('.').next() {
        Some("String") => {}
        Some("Number") if attribute.value.parse().is_ok_and(f64::is_finite) => {}
        Some("Number") => return Err("is Number, but the attribute is not a number"),
        Some("Binary") => {
            let bytes = BASE64_STANDARD.decode(std::mem::take(&mut attribute.value));
            let bytes = bytes.ok().filter(|bytes| !bytes.is_empty());
            let bytes = bytes.ok_or("is Binary, but the attribute is empty or not base64")?;
            attribute.binary = bytes.into();
        }
        _ => return Err("must be String, Number or Binary, with an optional .label"),
    }
    if data_type != "String" {
        attribute.data_type = data_type;
    }
    Ok(())
}
