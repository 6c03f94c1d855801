"""openstacksdk, which speaks v2."""

import unittest
import uuid

import openstack
from openstack import exceptions

from common import bodies, main, new_account, posts


class Sdk(unittest.TestCase):
    def setUp(self) -> None:
        account = new_account()
        self.project = account["project_id"]
        self.api = openstack.connect(load_yaml_config=False, load_envvars=False, **account).message
        self.api.create_queue(name="jobs")

    def assert_counts(self, free: int, claimed: int) -> None:
        # The SDK has no call for stats.
        headers = {"Client-ID": str(uuid.uuid4()), "X-Project-Id": self.project}
        stats = self.api.get("/queues/jobs/stats", headers=headers).json()["messages"]
        self.assertEqual(
            (stats["free"], stats["claimed"], stats["total"]), (free, claimed, free + claimed)
        )

    def claim(self) -> str:
        # The SDK raises after any server's 201, so the claim's id has to come from a message that
        # it holds.
        with self.assertRaises(AttributeError):
            self.api.create_claim("jobs", ttl=600, grace=60)
        href: str = next(self.api.messages("jobs", include_claimed=True)).href
        self.assertIn("?claim_id=", href)
        return href.rpartition("=")[2]

    def test_queues_are_created_paged_and_deleted(self) -> None:
        names = [f"queue-{n:02}" for n in range(12)]
        for name in names:
            self.api.create_queue(name=name, default_message_ttl=1234)
        self.assertEqual(self.api.get_queue(names[0]).default_message_ttl, 1234)
        self.api.delete_queue("jobs")
        self.assertEqual([queue.name for queue in self.api.queues()], names)

    def test_messages_are_paged_in_order(self) -> None:
        resources = self.api.post_message("jobs", posts(25))
        listed = list(self.api.messages("jobs"))
        self.assertEqual([message.body for message in listed], bodies(25))
        self.assertEqual([message.href for message in listed], resources)

    def test_paging_goes_on_from_a_deleted_message(self) -> None:
        self.api.post_message("jobs", posts(25))
        for message in self.api.messages("jobs"):
            self.api.delete_message("jobs", message.id)
        self.assert_counts(free=0, claimed=0)

    def test_a_message_is_read_and_deleted_by_id(self) -> None:
        message_id = self.api.post_message("jobs", posts(2))[1].rpartition("/")[2]
        self.assertEqual(self.api.get_message("jobs", message_id).body, bodies(2)[1])
        self.api.delete_message("jobs", message_id)
        with self.assertRaises(exceptions.NotFoundException):
            self.api.get_message("jobs", message_id)

    def test_claimed_messages_are_deleted_only_by_their_holder(self) -> None:
        message_id = self.api.post_message("jobs", posts(12))[0].rpartition("/")[2]
        claim = self.claim()
        self.assert_counts(free=2, claimed=10)
        with self.assertRaises(exceptions.ForbiddenException):
            self.api.delete_message("jobs", message_id)
        self.api.delete_message("jobs", message_id, claim=claim)
        self.assert_counts(free=2, claimed=9)

    def test_a_claim_is_renewed_and_released(self) -> None:
        self.api.post_message("jobs", posts(2))
        claim = self.claim()
        self.api.update_claim("jobs", claim, ttl=900)
        read_back = self.api.get_claim("jobs", claim)
        self.assertEqual(
            (read_back.ttl, [message["body"] for message in read_back.messages]), (900, bodies(2))
        )
        self.api.delete_claim("jobs", claim)
        self.assert_counts(free=2, claimed=0)
        with self.assertRaises(exceptions.NotFoundException):
            self.api.get_claim("jobs", claim)


if __name__ == "__main__":
    main(Sdk)
