//! The number of the data format, which every data directory and archive carries.

/// The newest data format that this release reads, and the one it writes.
pub const FORMAT: u32 = 2;

/// Only builds from before the first release wrote this one. It is refused, because its log and
/// its records are laid out differently and would pass for missing.
pub(crate) const UNRELEASED_FORMAT: u32 = 1;
