//! Other names under which this crate's items are exported.

use crate::roots::RootCertificates;

#[doc(hidden)]
pub type Trust = RootCertificates;
