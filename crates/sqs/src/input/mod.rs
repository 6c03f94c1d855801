//! A request's parameters, under their JSON names whichever dialect they came in.
//!
//! `json` and `query` parse a request into an [`Input`], within bounds on its values and its depth.
//! A handler then asks for each parameter as the type that it needs. As in SQS, a parameter that no
//! action knows is passed over, so that a newer SDK keeps working.

pub(crate) mod json;
pub(crate) mod query;
mod value;

pub(crate) use value::{Input, parsed_bytes_max};
