//! Other names under which this crate's items are exported.

use crate::notifier::Notifier;

#[doc(hidden)]
pub type Courier = Notifier;
