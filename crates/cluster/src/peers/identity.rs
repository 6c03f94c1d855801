//! Says whom a call is from and whom it is for, and checks that on arrival.

use prost::Message;
use quorate_storage::GROUP_ID;
use tonic::metadata::MetadataValue;
use tonic::{Request, Status};

use super::protocol::{PROTOCOL_MAX, PROTOCOL_MIN};
use crate::proto::{Member, Route};

const ROUTE_KEY: &str = "route-bin";

/// Who this node is within its cluster.
#[derive(Clone, Copy)]
pub(crate) struct ClusterIdentity {
    pub cluster_id: u64,
    pub directory_id: u64,
}

impl ClusterIdentity {
    /// A call from this node to a member.
    pub(super) fn request<T>(self, to: &Member, protocol: u32, message: T) -> Request<T> {
        let route = Route {
            protocol,
            cluster_id: self.cluster_id,
            group_id: GROUP_ID,
            from_directory_id: self.directory_id,
            to_directory_id: to.directory_id,
        };
        with_route(route, message)
    }

    /// Checks that a call is meant for this node, and gives the directory id of its sender.
    pub fn admit<T>(self, request: &Request<T>) -> Result<u64, Status> {
        let route = request
            .metadata()
            .get_bin(ROUTE_KEY)
            .and_then(|value| Route::decode(value.to_bytes().ok()?).ok())
            .ok_or_else(|| Status::invalid_argument("the call has no route"))?;

        let protocol = route.protocol;
        if !(PROTOCOL_MIN..=PROTOCOL_MAX).contains(&protocol) {
            let cause = format!("protocol {protocol} is outside {PROTOCOL_MIN} to {PROTOCOL_MAX}");
            return Err(Status::failed_precondition(cause));
        }

        let is_for_this_node = route.cluster_id == self.cluster_id
            && route.group_id == GROUP_ID
            && route.to_directory_id == self.directory_id;
        if !is_for_this_node {
            let cause = "the call is for another cluster or another data directory";
            return Err(Status::failed_precondition(cause));
        }
        Ok(route.from_directory_id)
    }
}

fn with_route<T>(route: Route, message: T) -> Request<T> {
    let mut request = Request::new(message);
    let value = MetadataValue::from_bytes(&route.encode_to_vec());
    request.metadata_mut().insert_bin(ROUTE_KEY, value);
    request
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: ClusterIdentity = node(7, 1);
    const SECOND: ClusterIdentity = node(7, 2);

    const fn node(cluster_id: u64, directory_id: u64) -> ClusterIdentity {
        ClusterIdentity {
            cluster_id,
            directory_id,
        }
    }

    fn call_to_second(from: ClusterIdentity) -> Request<()> {
        let second = Member {
            address: String::new(),
            directory_id: SECOND.directory_id,
        };
        from.request(&second, PROTOCOL_MIN, ())
    }

    #[test]
    fn a_call_reaches_only_the_directory_and_cluster_it_is_for() {
        assert_eq!(SECOND.admit(&call_to_second(FIRST)).unwrap(), 1);
        assert!(node(7, 3).admit(&call_to_second(FIRST)).is_err());
        assert!(SECOND.admit(&call_to_second(node(8, 1))).is_err());
        assert!(SECOND.admit(&Request::new(())).is_err());
    }

    #[test]
    fn an_unknown_protocol_is_refused_by_number() {
        let route = Route {
            protocol: PROTOCOL_MAX + 1,
            cluster_id: 7,
            to_directory_id: 2,
            ..Route::default()
        };
        let refusal = SECOND.admit(&with_route(route, ())).unwrap_err();
        assert!(refusal.message().starts_with("protocol 2 is outside"));
    }
}
