//! Making and changing a queue by compare-and-swap.
//!
//! SQS edits a queue in ways that need JSON and other queues, such as adding a statement to its
//! policy. So the node reads the queue, works out the result, and sends that with the revision that
//! it read. Of two nodes that do so at once, one has to start again.

use prost::Message as _;

use crate::context::ApplyContext;
use crate::outcome::{Outcome, Refusal};
use crate::proto::{
    Configure, Metadata, PatchMetadata, QueueDocuments, QueueName, QueueRecord, QueueSettings,
};
use crate::store::{Fault, NameKey};

impl ApplyContext<'_> {
    pub fn configure(&mut self, name: &QueueName, configure: Configure) -> Result<Outcome, Fault> {
        let documents = configure.documents.unwrap_or_default();
        let settings = configure.settings;
        let patch = configure.metadata;
        let Some(revision) = configure.revision else {
            return self.create_configured(name, patch, settings, documents);
        };

        self.change_queue(name, Refusal::NoSuchQueue.into(), |context, queue| {
            if queue.revision() != revision {
                return Ok(Refusal::QueueChanged.into());
            }

            let stored = context.tables.metadata.get(&NameKey::of(name))?;
            let metadata = match context.with_patch(stored.unwrap_or_default(), patch) {
                Ok(metadata) => metadata,
                Err(refusal) => return Ok(refusal.into()),
            };
            let bytes = (metadata.encoded_len() + documents.encoded_len()) as u64;
            let growth = bytes.saturating_sub(queue.settings_bytes + queue.setup().document_bytes);
            if let Some(refusal) = context.check_growth(&name.project, growth)? {
                return Ok(refusal.into());
            }

            context.set_metadata(name, queue, metadata)?;
            context.set_settings(name, queue, settings, documents);
            Ok(Outcome::Done)
        })
    }

    fn create_configured(
        &mut self,
        name: &QueueName,
        patch: Option<PatchMetadata>,
        settings: Option<QueueSettings>,
        documents: QueueDocuments,
    ) -> Result<Outcome, Fault> {
        if self.tables.queue(name)?.is_some() {
            return Ok(Refusal::QueueChanged.into());
        }

        let metadata = match self.with_patch(Metadata::default(), patch) {
            Ok(metadata) => metadata,
            Err(refusal) => return Ok(refusal.into()),
        };
        let bytes = metadata.encoded_len() + documents.encoded_len();
        if let Some(refusal) = self.check_new_queue(name, bytes)? {
            return Ok(refusal.into());
        }

        self.add_queue(name, metadata, |context, queue| {
            queue.setup_mut().is_from_sqs = true;
            context.set_settings(name, queue, settings, documents);
        })?;
        Ok(Outcome::QueueCreated)
    }

    fn with_patch(
        &mut self,
        metadata: Metadata,
        patch: Option<PatchMetadata>,
    ) -> Result<Metadata, Refusal> {
        self.add_cost(metadata.records());
        match patch {
            Some(patch) if !patch.edits.is_empty() => metadata.patched(patch),
            _ => Ok(metadata),
        }
    }

    fn set_settings(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        settings: Option<QueueSettings>,
        documents: QueueDocuments,
    ) {
        let setup = queue.setup_mut();
        let had_documents = setup.document_bytes > 0;
        setup.settings = settings;
        setup.document_bytes = documents.encoded_len() as u64;
        self.add_cost(documents.records());

        if setup.document_bytes > 0 {
            self.tables.documents.put(NameKey::of(name), documents);
        } else if had_documents {
            self.tables.documents.remove(NameKey::of(name));
        }
    }
}
