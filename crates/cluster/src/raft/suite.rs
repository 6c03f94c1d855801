//! openraft's own storage suite, on the real stores.

use std::sync::Arc;
use std::time::Duration;

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use quorate_state_machine::Outcome;
use quorate_state_machine::proto::{Proposal, QueueName};
use quorate_storage::DataDir;
use tempfile::TempDir;

use super::log::Log;
use super::machine::StateMachine;
use super::types::Types;
use crate::apply::{Applier, Proposer, Replica, WaitingClaims};
use crate::tasks::Halt;

/// The suite makes no requests, so nobody waits for the state thread.
struct Nobody;

impl Proposer for Nobody {
    fn is_origin_of(&self, _: &Proposal) -> bool {
        false
    }

    fn complete(&self, _: u64, _: Option<Vec<Outcome>>) {}

    fn set_version(&self, _: u32) {}
}

impl WaitingClaims for Nobody {
    fn queue_changed(&self, _: &QueueName, _: u64) {}

    fn answer_kept(&self, _: [u64; 2]) {}
}

struct RealStores(Halt);

impl StoreBuilder<Types, Log, StateMachine, TempDir> for RealStores {
    async fn build(&self) -> Result<(TempDir, Log, StateMachine), StorageError<Types>> {
        let root = TempDir::new().unwrap();
        let directory = Arc::new(DataDir::open(root.path(), 1).unwrap());
        let log = Log::open(Arc::new(directory.open_log().unwrap()), self.0.clone()).unwrap();
        let replica = Replica::open(directory.open_state().unwrap()).unwrap();
        let flushed = replica.applied.clone();

        let nobody = Arc::new(Nobody);
        let applier = Applier::start(replica, directory, nobody.clone(), nobody, self.0.clone());
        let machine = StateMachine::new(applier, flushed, Arc::default());
        Ok((root, log, machine))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_stores_pass_openrafts_suite() {
    let halt = Halt::default();
    Suite::test_all(RealStores(halt.clone())).await.unwrap();
    // An exit while a thread is still closing its database would abort the process.
    tokio::time::timeout(Duration::from_secs(60), halt.wait_for_clones())
        .await
        .unwrap();
}
