//! Names that a release exported, kept for its callers.

use crate::roots::RootCertificates;

#[doc(hidden)]
pub type Trust = RootCertificates;
