//! Names that a release exported, kept for its callers.

use crate::notifier::Notifier;

#[doc(hidden)]
pub type Courier = Notifier;
