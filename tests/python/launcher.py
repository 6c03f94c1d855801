"""Starts Quorate nodes on loopback. Every Python suite starts its nodes here.

`ports.py` picks the ports, `processes.py` runs any server and keeps its log, and this file knows
Quorate's command line and when a node is ready. They use only the standard library, since each
suite has a virtualenv of its own or none. A suite's `run` script puts this folder on PYTHONPATH.
"""

import json
import urllib.request
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ports import unused_ports
from processes import Processes

# Ignores any proxy that the environment names.
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
REPLY_TIME_MAX_S = 60


def patient_flags(election_timeout_ms: int) -> list[str]:
    """On a busy machine, a starved node must cause neither an election nor a 503."""
    return ["--election-timeout-ms", str(election_timeout_ms), "--request-timeout-ms", "45000"]


class Nodes:
    """A cluster that nodes 1 to `size` found, and `spares` more nodes that can join it.

    Node N's process and its data directory are both called `node-N`. With no `admin_token`, and no
    Keystone in the `flags`, the nodes ask for no token. Call `stop` even if `start` raises.
    """

    def __init__(
        self,
        binary: Path,
        processes: Processes,
        size: int,
        *,
        spares: int = 0,
        flags: Sequence[str] = (),
        admin_token: str = "",
    ) -> None:
        self.binary = binary
        self.processes = processes
        self.flags = flags
        self.admin_token = admin_token
        self.founders = range(1, size + 1)

        nodes = range(1, size + spares + 1)
        ports = unused_ports(2 * len(nodes))
        self.api_ports = {node: ports.pop() for node in nodes}
        self.peer_addresses = {node: f"127.0.0.1:{ports.pop()}" for node in nodes}

    def url(self, node: int) -> str:
        return f"http://127.0.0.1:{self.api_ports[node]}"

    def start(self, *nodes: int) -> None:
        """Starts those of these founders, or of all, that are down. Waits until all are ready."""
        nodes = nodes or tuple(self.founders)
        peers = ",".join(f"{node}={self.peer_addresses[node]}" for node in self.founders)
        for node in nodes:
            if _name(node) not in self.processes.running:
                self._serve(node, "--peers", peers)
        self.wait_until_ready(*nodes)

    def start_spare(self, node: int) -> None:
        """Starts a node that waits to be added, and returns once it listens."""
        self._serve(node, "--join", "--peer-listen", self.peer_addresses[node])
        self._wait_for("/healthz", [node])

    def wait_until_ready(self, *nodes: int) -> None:
        self._wait_for("/readyz", nodes)

    def kill(self, *nodes: int) -> None:
        self.processes.kill(*map(_name, nodes))

    def stop(self) -> None:
        self.processes.kill_all()

    def status(self, node: int, token: str = "") -> Any:
        """The node's view of the cluster. The token is the admin token unless it is given."""
        return json.loads(self._get(node, "/admin/cluster", token or self.admin_token))

    def _serve(self, node: int, *flags: str) -> None:
        command = [self.binary, "serve", "--node-id", node, "--data-dir", _name(node)]
        command += ["--listen", f"127.0.0.1:{self.api_ports[node]}", *flags, *self.flags]
        variables = {"QUORATE_ADMIN_TOKEN": self.admin_token} if self.admin_token else {}
        self.processes.start(_name(node), command, variables)

    def _wait_for(self, path: str, nodes: Sequence[int]) -> None:
        def all_answer() -> bool:
            for node in nodes:
                self._get(node, path)
            return True

        self.processes.wait_until(path, all_answer)

    def _get(self, node: int, path: str, token: str = "") -> bytes:
        """Raises OSError unless the node answers with success."""
        headers = {"X-Auth-Token": token} if token else {}
        request = urllib.request.Request(self.url(node) + path, headers=headers)
        with DIRECT.open(request, timeout=REPLY_TIME_MAX_S) as reply:
            return bytes(reply.read())


def _name(node: int) -> str:
    return f"node-{node}"
