"""The nodes under test. The suites use a follower, unless there is only one node."""

import json
import secrets
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from keystone import Keystone, issue_token
from launcher import DIRECT, REPLY_TIME_MAX_S, Nodes, patient_flags
from processes import Processes

START_TIME_MAX_S = 120


@dataclass(frozen=True)
class Plan:
    """How to start a cluster. Suites with equal plans share one."""

    # Gives extra `quorate serve` flags, from Keystone's URL and a directory for any files that they
    # name.
    flags: Callable[[str, Path], list[str]]
    size: int = 3
    has_admin_token: bool = False


class Cluster:
    def __init__(self, quorate: Path, directory: Path, keystone: Keystone, plan: Plan) -> None:
        self.keystone = keystone
        self.processes = Processes(directory, START_TIME_MAX_S)
        self.nodes = Nodes(
            quorate,
            self.processes,
            plan.size,
            flags=[*patient_flags(5000), *plan.flags(keystone.url, directory)],
            admin_token=secrets.token_hex(32) if plan.has_admin_token else "",
        )
        self.node_under_test = 1

    @property
    def url(self) -> str:
        return self.nodes.url(self.node_under_test)

    @property
    def has_followers(self) -> bool:
        return len(self.nodes.founders) > 1

    def start(self) -> None:
        """Returns once every node is ready. Call `stop` even if this raises."""
        self.nodes.start()
        if self.has_followers:
            self.processes.wait_until("a leader", self._pick_follower)

    def check(self) -> None:
        """Raises unless every node still runs and the node under test still follows."""
        self.processes.check()
        node = self.node_under_test
        if self.has_followers and self._leader_seen_by(node) == node:
            raise self.processes.error(f"node {node} was to be a follower, but took the lead")

    def stop(self) -> None:
        self.nodes.stop()

    def new_sqs_keys(self, project: str) -> tuple[str, str]:
        """An access key id and its secret. Open nodes take any."""
        if not self.nodes.admin_token:
            return "any", "any"

        request = urllib.request.Request(
            f"{self.url}/admin/tokens",
            json.dumps({"project": project, "role": "full", "sqs": True}).encode(),
            {"X-Auth-Token": self.nodes.admin_token, "Content-Type": "application/json"},
        )
        with DIRECT.open(request, timeout=REPLY_TIME_MAX_S) as reply:
            token = json.load(reply)
        return token["access_key_id"], token["secret_access_key"]

    def _pick_follower(self) -> bool:
        """Says whether there is a leader to follow."""
        leader = self._leader_seen_by(1)
        self.node_under_test = max(node for node in self.nodes.founders if node != leader)
        return leader is not None

    def _leader_seen_by(self, node: int) -> int | None:
        token = self.nodes.admin_token or issue_token("admin", "admin")
        leader: int | None = self.nodes.status(node, token)["leader"]
        return leader
