//! The REST API, on real processes.
