//! A request's parameters, under their JSON names whichever dialect they came in.
//!
//! `json` and `query` parse a request into an [`Input`], within bounds on its values and its depth.
//! A handler then asks for each parameter as the type that it needs. As in SQS, a parameter that no
//! action knows is passed over, so that a newer SDK keeps working.

pub(crate) mod json;
pub(crate) mod query;
mod value;

use bytes::Bytes;
pub(crate) use value::{Input, parsed_bytes_max};

use crate::error::{SqsError, SqsResult};

/// A body that an editor saved can begin with a mark, which would hide a form's first parameter.
pub(crate) fn without_byte_order_mark(body: &Bytes) -> SqsResult<Bytes> {
    match body[..] {
        [0xEF, 0xBB, 0xBF, ..] => Ok(body.slice(3..)),
        [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] => Err(SqsError::invalid(
            "The request's body is UTF-16, but must be UTF-8.",
        )),
        _ => Ok(body.clone()),
    }
}
