"""python-zaqarclient.

The arguments are the release that must be installed, and the API versions to speak.
"""

import importlib.metadata
import sys
import unittest
from typing import Any

from zaqarclient.queues import client
from zaqarclient.transport import errors

from common import bodies, main, new_account, posts


def ids(messages: Any) -> list[str]:
    return [message.href.partition("?")[0].rpartition("/")[2] for message in messages]


class V1(unittest.TestCase):
    version: float = 1

    def setUp(self) -> None:
        # With no URL, the client takes it from the catalog.
        conf = {"auth_opts": {"backend": "keystone", "options": new_account()}}
        self.client = client.Client(version=self.version, conf=conf)
        self.queue = self.client.queue("jobs", force_create=True)

    def assert_counts(self, free: int, claimed: int) -> None:
        stats = self.queue.stats["messages"]
        self.assertEqual(
            (stats["free"], stats["claimed"], stats["total"]), (free, claimed, free + claimed)
        )

    def queue_names(self) -> list[str]:
        listing = self.client.queues(limit=2)
        return [
            queue.name for queue in (listing[0] if isinstance(listing, tuple) else listing).stream()
        ]

    def test_queues_are_created_paged_and_deleted(self) -> None:
        for name in "dbca":
            self.client.queue(name, force_create=True)
        self.assertEqual(self.queue_names(), ["a", "b", "c", "d", "jobs"])
        self.queue.delete()
        self.assertEqual(self.queue_names(), ["a", "b", "c", "d"])

    def test_messages_are_paged_in_order(self) -> None:
        resources = self.queue.post(posts(25))["resources"]
        self.assertEqual(len(list(self.queue.messages(echo=True))), 10)
        listed = list(self.queue.messages(echo=True, limit=7).stream())
        self.assertEqual([message.body for message in listed], bodies(25))
        self.assertEqual([message.href for message in listed], resources)
        self.assertEqual(self.queue.stats["messages"]["oldest"]["href"], resources[0])

    def test_messages_are_read_and_deleted_by_id(self) -> None:
        self.queue.post(posts(3))
        first, second, third = ids(self.queue.messages(echo=True))
        self.assertEqual(self.queue.message(second).body, bodies(3)[1])
        self.assertEqual(ids(self.queue.messages(first, third)), [first, third])
        self.queue.delete_messages(first, third)
        self.assertEqual(ids(self.queue.messages(echo=True)), [second])
        with self.assertRaises(errors.ResourceNotFound):
            self.queue.message(first)

    def test_claimed_messages_are_deleted_only_by_their_holder(self) -> None:
        self.queue.post(posts(5))
        unclaimed_view = next(self.queue.messages(echo=True))
        claimed = list(self.queue.claim(ttl=600, grace=60, limit=3))
        self.assertEqual([message.body for message in claimed], bodies(3))
        self.assert_counts(free=2, claimed=3)
        with self.assertRaises(errors.ForbiddenError):
            unclaimed_view.delete()
        for message in claimed:
            message.delete()
        self.assert_counts(free=2, claimed=0)

    def test_a_claim_is_renewed_and_released(self) -> None:
        self.queue.post(posts(2))
        claim = self.queue.claim(ttl=600, grace=60)
        held = ids(claim)
        self.assertEqual(list(self.queue.claim(ttl=600, grace=60)), [])
        claim.update(ttl=900)
        read_back = self.queue.claim(id=claim.id)
        self.assertEqual((read_back.ttl, ids(read_back)), (900, held))
        claim.delete()
        self.assert_counts(free=2, claimed=0)
        with self.assertRaises(errors.ResourceNotFound):
            claim.update(ttl=900)
        self.assertEqual(ids(self.queue.claim(ttl=600, grace=60)), held)

    def test_a_refused_post_raises(self) -> None:
        for message in ({"ttl": 1, "body": 0}, {"ttl": 600, "body": "x" * 300_000}):
            with self.assertRaises(errors.MalformedRequest):
                self.queue.post(message)
        self.assert_counts(free=0, claimed=0)


class V11(V1):
    version = 1.1

    def test_a_claim_has_defaults(self) -> None:
        self.queue.post(posts(1))
        self.assertEqual(self.queue.claim().ttl, 300)

    def test_messages_are_popped(self) -> None:
        self.queue.post(posts(3))
        self.assertEqual([message.body for message in self.queue.pop(2)], bodies(2))
        self.assert_counts(free=1, claimed=0)


class V2(V11):
    version = 2

    def test_metadata_is_replaced_and_takes_effect(self) -> None:
        self.queue.metadata({"stale": 1})
        self.queue.metadata({"owner": "billing", "_default_message_ttl": 1234})
        metadata = self.queue.metadata(force_reload=True)
        self.assertEqual((metadata["owner"], metadata.get("stale")), ("billing", None))
        self.queue.post({"body": 0})
        self.assertEqual(next(self.queue.messages(echo=True)).ttl, 1234)

    def test_a_purge_takes_claimed_messages_too(self) -> None:
        self.queue.post(posts(3))
        self.queue.claim(limit=1)
        self.queue.purge()
        self.assert_counts(free=0, claimed=0)


if __name__ == "__main__":
    release, *versions = sys.argv[1:]
    if (installed := importlib.metadata.version("python-zaqarclient")) != release:
        sys.exit(f"python-zaqarclient is {installed}, not {release}")
    main(*({"1": V1, "1.1": V11, "2": V2}[version] for version in versions))
