"""Three nodes on free loopback ports."""

import json
import os
import subprocess
import time
import urllib.request
from contextlib import suppress
from pathlib import Path
from typing import Any

from keystone import Keystone, issue_token
from ports import free_ports

NODE_IDS = (1, 2, 3)
START_TIME_MAX_S = 120
# On a busy machine, a starved node must cause neither an election nor a 503.
PATIENT_FLAGS = ["--election-timeout-ms", "5000", "--request-timeout-ms", "45000"]
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class ClusterError(Exception):
    pass


class Cluster:
    def __init__(self, directory: Path, keystone: Keystone) -> None:
        self.directory, self.keystone = directory, keystone
        self.processes: dict[int, subprocess.Popen[bytes]] = {}
        addresses = [f"127.0.0.1:{port}" for port in free_ports(2 * len(NODE_IDS))]
        self.api_addresses = {node: addresses.pop() for node in NODE_IDS}
        self.peers = ",".join(f"{node}={addresses.pop()}" for node in NODE_IDS)
        self.follower = 0

    @property
    def follower_url(self) -> str:
        return f"http://{self.api_addresses[self.follower]}"

    def start(self, quorate: Path, flags: list[str]) -> None:
        """Returns once every node is ready. Call `stop` even if this raises."""
        variables = {
            name: value for name, value in os.environ.items() if not name.startswith("QUORATE_")
        }
        for node in NODE_IDS:
            own = [
                "--node-id",
                str(node),
                "--listen",
                self.api_addresses[node],
                "--data-dir",
                f"data-{node}",
            ]
            with self._log(node).open("wb") as log:
                self.processes[node] = subprocess.Popen(
                    [quorate, "serve", *own, "--peers", self.peers, *PATIENT_FLAGS, *flags],
                    cwd=self.directory,
                    env=variables,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                )
        deadline = time.monotonic() + START_TIME_MAX_S
        while time.monotonic() < deadline:
            self._check_processes()
            with suppress(OSError):
                for node in NODE_IDS:
                    self._get(node, "/readyz")
                if leader := self._get(NODE_IDS[0], "/admin/cluster")["leader"]:
                    self.follower = max(node for node in NODE_IDS if node != leader)
                    return
            time.sleep(0.2)
        raise ClusterError(
            f"the cluster is not ready after {START_TIME_MAX_S} s\n{self.log_tails()}"
        )

    def check(self) -> None:
        """Raises unless every node still runs and the node under test still follows."""
        self._check_processes()
        if self._get(self.follower, "/admin/cluster")["leader"] == self.follower:
            raise ClusterError(
                f"node {self.follower} was to be a follower, but took the lead\n{self.log_tails()}"
            )

    def stop(self) -> None:
        for process in self.processes.values():
            process.kill()
        for process in self.processes.values():
            process.wait()

    def log_tails(self) -> str:
        tails = {
            node: self._log(node).read_text(errors="replace").splitlines()[-10:]
            for node in self.processes
        }
        return "\n".join(
            f"node {node} | {line[:300]}" for node, lines in tails.items() for line in lines
        )

    def _log(self, node: int) -> Path:
        return self.directory / f"node-{node}.log"

    def _check_processes(self) -> None:
        for node, process in self.processes.items():
            if process.poll() is not None:
                raise ClusterError(
                    f"node {node} exited with status {process.returncode}\n{self.log_tails()}"
                )

    def _get(self, node: int, path: str) -> Any:
        headers = {"X-Auth-Token": issue_token("admin", "admin")}
        request = urllib.request.Request(
            f"http://{self.api_addresses[node]}{path}", headers=headers
        )
        with DIRECT.open(request, timeout=60) as reply:
            return json.load(reply)
