//! What all the requests on the API port share, whatever their protocol.

use std::sync::Arc;

use quorate_auth::signing::Signer;
use quorate_auth::{Authenticator, Keyring};
use quorate_cluster::Node;
use quorate_service::{Keys, Service};
use quorate_tls::ApiTls;
use tokio_util::sync::CancellationToken;

use crate::capacity::{self, Capacity};
use crate::settings::HttpSettings;

/// A node's credentials and keys.
pub struct Security {
    /// `None` for an open node.
    pub authenticator: Option<Authenticator>,
    pub signer: Arc<Signer>,
    pub keyring: Arc<Keyring>,
    pub tls: Option<ApiTls>,
    pub is_on_loopback: bool,
}

pub struct Port {
    pub(crate) service: Service,
    pub(crate) node: Node,
    pub(crate) settings: HttpSettings,
    pub(crate) capacity: Capacity,
    pub(crate) tls: Option<ApiTls>,
    pub(crate) is_on_loopback: bool,
    pub(crate) stop: CancellationToken,
}

impl Port {
    /// Cancelling `stop` closes the port.
    pub fn new(
        node: Node,
        settings: HttpSettings,
        service_settings: quorate_service::Settings,
        security: Security,
        stop: CancellationToken,
    ) -> Self {
        let Security {
            authenticator,
            signer,
            keyring,
            tls,
            is_on_loopback,
        } = security;
        let keys = Keys {
            authenticator,
            signer,
            keyring,
        };
        let service_capacity = capacity::for_service(&settings);
        let service = Service::new(
            node.clone(),
            service_settings,
            keys,
            service_capacity,
            stop.clone(),
        );

        Self {
            service,
            node,
            capacity: Capacity::new(&settings),
            settings,
            tls,
            is_on_loopback,
            stop,
        }
    }

    pub fn service(&self) -> &Service {
        &self.service
    }

    pub fn has_tls(&self) -> bool {
        self.tls.is_some()
    }
}
