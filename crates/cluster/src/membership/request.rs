//! Takes an operator's change to the leader.

use super::change::{Change, ChangeResult};
use super::editor::{DONE, MembershipEditor};
use crate::leader::LeaderRouter;
use crate::proto::{
    AddNode, AdminReply, AdminRequest, RemoveNode, TransferLeader, admin_reply, admin_request,
};

/// Has the leader make a change, and asks again until one answers. The caller sets the deadline.
pub(crate) async fn request_change(
    router: &LeaderRouter,
    editor: &MembershipEditor,
    change: Change,
) -> ChangeResult {
    let first_leader = router.leader().map(|leader| leader.node_id);
    let wants_any_other_leader = matches!(change, Change::TransferLeader(None));
    let request = to_request(change);

    loop {
        let request = request.clone();
        let reply = router.with_leader(async |leader| {
            // Asking the new leader too would move leadership a second time.
            if wants_any_other_leader && first_leader.is_some_and(|first| first != leader.node_id) {
                return Some(AdminReply { result: Some(DONE) });
            }
            if router.is_me(&leader) {
                return editor.change(request).await.ok();
            }

            let mut client = router.shared_client(&leader)?;
            let reply = client.administer(router.request(&leader, request)).await;
            Some(reply.ok()?.into_inner())
        });

        if let Some(result) = reply.await.and_then(|reply| reply.result) {
            return from_reply(result);
        }
    }
}

fn to_request(change: Change) -> AdminRequest {
    use admin_request::Change as Wire;
    let change = match change {
        Change::Add(node_id, address) => Wire::Add(AddNode { node_id, address }),
        Change::Remove(node_id) => Wire::Remove(RemoveNode { node_id }),
        Change::TransferLeader(node_id) => Wire::TransferLeader(TransferLeader { node_id }),
    };
    AdminRequest {
        change: Some(change),
    }
}

fn from_reply(result: admin_reply::Result) -> ChangeResult {
    use admin_reply::Result as Wire;
    match result {
        Wire::Done(_) => ChangeResult::Done,
        Wire::EntriesBehind(entries_behind) => ChangeResult::CatchingUp { entries_behind },
        Wire::Refusal(reason) => ChangeResult::Refused(reason),
    }
}
