//! Other names for what the crate exports, so that the code that uses them still compiles.

#[doc(hidden)]
pub use crate::archive::unpack_if_fits as unpack_if_room;
