"""The `openstack messaging` command.

Each call takes seconds to start, so the tests are few and long.
"""

import json
import os
import subprocess
import sys
import unittest
import uuid
from pathlib import Path
from typing import Any

from common import bodies, main, new_account, posts

OPENSTACK = Path(sys.executable).with_name("openstack")


class Command(unittest.TestCase):
    def setUp(self) -> None:
        account = {f"OS_{name.upper()}": value for name, value in new_account().items()}
        self.variables = {**os.environ, **account, "OS_MESSAGE_CLIENT_ID": str(uuid.uuid4())}

    def call(self, *words: str, status: int = 0) -> str:
        command = [sys.executable, str(OPENSTACK), "messaging", *words]
        result = subprocess.run(
            command, env=self.variables, capture_output=True, text=True, check=False
        )
        self.assertEqual(result.returncode, status, f"{words}: {result.stderr}")
        return result.stderr if status else result.stdout

    def show(self, *words: str) -> Any:
        return json.loads(self.call(*words, "--format", "json"))

    def assert_counts(self, free: int, claimed: int) -> None:
        stats = self.show("queue", "stats", "jobs")["Stats"]["messages"]
        self.assertEqual(
            (stats["free"], stats["claimed"], stats["total"]), (free, claimed, free + claimed)
        )

    def test_queues_are_created_paged_and_deleted(self) -> None:
        for name in "ba":
            self.assertEqual(self.show("queue", "create", name), {"Name": name})
        self.assertEqual(self.show("queue", "list", "--limit", "1"), [{"Name": "a"}])
        self.assertEqual(self.show("queue", "list", "--marker", "a"), [{"Name": "b"}])
        self.call("queue", "delete", "a")
        self.call("queue", "set", "metadata", "b", '{"owner": "billing"}')
        (queue,) = self.show("queue", "list", "--detailed")
        self.assertEqual((queue["Name"], queue["Metadata_Dict"]["owner"]), ("b", "billing"))

    def test_messages_are_posted_claimed_released_and_purged(self) -> None:
        self.call("message", "post", "jobs", json.dumps(posts(5)))
        listed = self.show("message", "list", "jobs", "--echo", "--limit", "4")
        self.assertEqual([row["Body"] for row in listed], bodies(4))

        claimed = self.show("claim", "create", "jobs", "--ttl", "600", "--limit", "3")
        self.assertEqual([row["Message_ID"] for row in claimed], [row["ID"] for row in listed[:3]])
        claim = claimed[0]["Claim_ID"]
        # A renewal that outlasts the messages extends them, which is all that the command shows of
        # it.
        renewed = self.show("claim", "renew", "jobs", claim, "--ttl", "7200", "--grace", "60")
        self.assertEqual([row["Message"] for row in renewed], bodies(3))
        self.assertGreaterEqual(min(row["TTL"] for row in renewed), 7260)
        self.assert_counts(free=2, claimed=3)

        self.call("claim", "release", "jobs", claim)
        self.assertIn("no such claim", self.call("claim", "query", "jobs", claim, status=1))
        self.assert_counts(free=5, claimed=0)
        # There is no command that deletes one message.
        self.call("queue", "purge", "jobs")
        self.assert_counts(free=0, claimed=0)


if __name__ == "__main__":
    main(Command)
