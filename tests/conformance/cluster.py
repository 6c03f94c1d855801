"""Three nodes, of which the suites use a follower."""

from pathlib import Path

from keystone import Keystone, issue_token
from launcher import Nodes, patient_flags
from processes import Processes

START_TIME_MAX_S = 120


class Cluster:
    def __init__(
        self, quorate: Path, directory: Path, keystone: Keystone, flags: list[str]
    ) -> None:
        self.keystone = keystone
        self.processes = Processes(directory, START_TIME_MAX_S)
        self.nodes = Nodes(quorate, self.processes, 3, flags=[*patient_flags(5000), *flags])
        self.follower = 0

    @property
    def follower_url(self) -> str:
        return self.nodes.url(self.follower)

    def start(self) -> None:
        """Returns once every node is ready. Call `stop` even if this raises."""
        self.nodes.start()
        self.processes.wait_until("a leader", self._pick_follower)

    def check(self) -> None:
        """Raises unless every node still runs and the node under test still follows."""
        self.processes.check()
        if self._leader_seen_by(self.follower) == self.follower:
            problem = f"node {self.follower} was to be a follower, but took the lead"
            raise self.processes.error(problem)

    def stop(self) -> None:
        self.nodes.stop()

    def _pick_follower(self) -> bool:
        """Says whether there is a leader to follow."""
        leader = self._leader_seen_by(1)
        self.follower = max(node for node in self.nodes.founders if node != leader)
        return leader is not None

    def _leader_seen_by(self, node: int) -> int | None:
        leader: int | None = self.nodes.status(node, issue_token("admin", "admin"))["leader"]
        return leader
