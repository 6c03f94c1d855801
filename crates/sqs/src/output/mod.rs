//! What an action answers, under its JSON names whichever dialect it goes out in.
//!
//! A handler builds an [`Output`]. `json` and `xml` write it, and `reply` adds the status and the
//! headers.

mod json;
pub(crate) mod reply;
mod value;
mod xml;
mod xml_text;

pub(crate) use value::Output;
