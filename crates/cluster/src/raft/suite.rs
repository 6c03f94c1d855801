//! openraft's own storage suite, on the real stores.

use std::sync::Arc;
use std::time::Duration;

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use quorate_storage::DataDir;
use tempfile::TempDir;

use super::Types;
use super::log::Log;
use super::machine::StateMachine;
use crate::applier::{Applier, Replica};
use crate::error::Halt;
use crate::outbox::Outbox;

struct RealStores(Halt);

impl StoreBuilder<Types, Log, StateMachine, TempDir> for RealStores {
    async fn build(&self) -> Result<(TempDir, Log, StateMachine), StorageError<Types>> {
        let root = TempDir::new().unwrap();
        let directory = Arc::new(DataDir::open(root.path(), 1).unwrap());
        let log = Log::open(Arc::new(directory.open_log().unwrap()), self.0.clone()).unwrap();
        let replica = Replica::open(directory.open_state().unwrap()).unwrap();
        let flushed = replica.applied.clone();
        let outbox = Arc::new(Outbox::new(1, 1, 1 << 20, crate::ReplyBudget::new(1 << 20)));
        let applier = Applier::start(replica, directory, outbox, Arc::default(), self.0.clone());
        Ok((
            root,
            log,
            StateMachine::new(applier, flushed, Arc::default()),
        ))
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
