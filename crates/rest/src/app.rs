//! What all REST requests share.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use quorate_http::Port;

use crate::settings::Settings;

pub(crate) struct App {
    pub port: Arc<Port>,
    pub settings: Settings,
    /// The document depends on the settings alone, so it is written once.
    pub open_api: OnceLock<Bytes>,
}
