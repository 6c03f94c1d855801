"""pyrax, Rackspace's SDK, which speaks v1 with the project in the path."""

import unittest
import uuid

import pyrax
from pyrax import exceptions

from common import KEYSTONE_URL, QUEUES_URL, bodies, main
from keystone import PASSWORD, REGION


class Pyrax(unittest.TestCase):
    def setUp(self) -> None:
        project = uuid.uuid4().hex
        # Unlike the "rackspace" identity type, "keystone" has no default endpoint.
        identity = pyrax.create_context(
            "keystone", username="conformance", password=PASSWORD, tenant_id=project
        )
        identity.auth_endpoint = KEYSTONE_URL.removesuffix("/v3") + "/v2.0"
        identity.authenticate()
        self.client = identity.get_client("queues", REGION)
        self.assertEqual(self.client.management_url, f"{QUEUES_URL}/v1/{project}")
        self.client.client_id = str(uuid.uuid4())
        self.queue = self.client.create("jobs")

    def post(self, count: int) -> None:
        for body in bodies(count):
            self.client.post_message("jobs", body, ttl=3600)

    def assert_counts(self, free: int, claimed: int) -> None:
        stats = self.client.get_stats("jobs")
        self.assertEqual(
            (stats["free"], stats["claimed"], stats["total"]), (free, claimed, free + claimed)
        )

    def test_the_home_document_is_served(self) -> None:
        _, document = self.client.get_home_document()
        self.assertIn("rel/post-messages", document["resources"])

    def test_queues_are_created_paged_and_deleted(self) -> None:
        for name in "ba":
            self.client.create(name)
        with self.assertRaises(exceptions.DuplicateQueue):
            self.client.create("a")
        self.assertEqual([queue.name for queue in self.client.list(limit=2)], ["a", "b"])
        self.assertEqual([queue.name for queue in self.client.list(marker="b")], ["jobs"])
        self.queue.delete()
        self.assertFalse(self.client.queue_exists("jobs"))

    def test_metadata_is_merged(self) -> None:
        self.client.set_metadata("jobs", {"owner": "billing"})
        self.client.set_metadata("jobs", {"tier": 2})
        self.assertEqual(self.client.get_metadata("jobs"), {"owner": "billing", "tier": 2})

    def test_messages_are_paged_in_order(self) -> None:
        self.post(25)
        self.assertEqual([message.body for message in self.queue.list(echo=True)], bodies(25))
        self.assertEqual(self.queue.list(), [])

    def test_messages_are_read_and_deleted_by_id(self) -> None:
        self.post(3)
        first, second, third = (message.id for message in self.queue.list(echo=True))
        self.assertEqual(self.queue.get_message(second).body, bodies(3)[1])
        self.queue.delete_by_ids([first, third])
        self.assertEqual([message.id for message in self.queue.list(echo=True)], [second])
        with self.assertRaises(exceptions.NotFound):
            self.queue.get_message(first)

    def test_claimed_messages_are_deleted_only_by_their_holder(self) -> None:
        self.post(5)
        claim = self.queue.claim_messages(ttl=600, grace=60, count=3)
        self.assertEqual([message.body for message in claim.messages], bodies(3))
        self.assert_counts(free=2, claimed=3)
        with self.assertRaises(exceptions.Forbidden):
            claim.messages[0].delete()
        with self.assertRaises(exceptions.Forbidden):
            self.queue.delete_by_ids([message.id for message in claim.messages])
        for message in claim.messages:
            message.delete(claim_id=message.claim_id)
        self.assert_counts(free=2, claimed=0)

    def test_a_claim_is_renewed_and_released(self) -> None:
        self.post(2)
        claim = self.queue.claim_messages(ttl=600, grace=60)
        self.assertIsNone(self.queue.claim_messages(ttl=600, grace=60))
        self.queue.update_claim(claim, ttl=900)
        self.queue.update_claim(claim, grace=120)
        self.assertEqual(self.queue.get_claim(claim).ttl, 900)
        self.queue.release_claim(claim)
        self.assert_counts(free=2, claimed=0)
        with self.assertRaises(exceptions.NotFound):
            self.queue.get_claim(claim)


if __name__ == "__main__":
    main(Pyrax)
