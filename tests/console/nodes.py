"""Nodes on free loopback ports, and a client for them."""

import json
import os
import subprocess
import time
import urllib.request
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ports import free_ports

WAIT_MAX_S = 90
# On a busy machine, a starved node must cause neither an election nor a 503.
PATIENT_FLAGS = ["--election-timeout-ms", "3000", "--request-timeout-ms", "45000"]
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
CLIENT_ID = str(uuid.uuid4())


@dataclass(frozen=True)
class Client:
    url: str
    token: str = ""
    project: str = ""

    def text(self, method: str, path: str, body: str | None = None) -> str:
        headers = {"Client-ID": CLIENT_ID, "X-Auth-Token": self.token, "X-Project-Id": self.project}
        given = {name: value for name, value in headers.items() if value}
        request = urllib.request.Request(
            self.url + path, body.encode() if body else None, given, method=method
        )
        with DIRECT.open(request, timeout=WAIT_MAX_S) as reply:
            return str(reply.read().decode())

    def call(self, method: str, path: str, body: object = None) -> Any:
        return json.loads(
            self.text(method, path, None if body is None else json.dumps(body)) or "null"
        )

    def post(self, queue: str, *bodies: str) -> None:
        """Each body is JSON text."""
        messages = ",".join(f'{{"body":{body}}}' for body in bodies)
        self.text("POST", f"/v2/queues/{queue}/messages", f'{{"messages":[{messages}]}}')

    def claim(self, queue: str, limit: int) -> list[dict[str, Any]]:
        reply = self.call("POST", f"/v2/queues/{queue}/claims?limit={limit}", {"ttl": 3600})
        return reply["messages"] if reply else []

    def dead_letter(self, queue: str, count: int) -> None:
        """Takes the oldest messages past a `_max_claim_count` of 1."""
        claim = self.claim(queue, count)[0]["href"].partition("claim_id=")[2]
        self.call("DELETE", f"/v2/queues/{queue}/claims/{claim}")
        self.claim(queue, count)

    def total(self, queue: str) -> int:
        return int(self.call("GET", f"/v2/queues/{queue}/stats")["messages"]["total"])

    def queues(self) -> list[str]:
        return [queue["name"] for queue in self.call("GET", "/v2/queues")["queues"]]


class Cluster:
    """Open, unless it has an admin token."""

    def __init__(
        self, binary: Path, directory: Path, size: int, admin_token: str = "", *flags: str
    ) -> None:
        self.binary, self.directory, self.admin_token = binary, directory, admin_token
        self.processes: dict[int, subprocess.Popen[bytes]] = {}
        addresses = [f"127.0.0.1:{port}" for port in free_ports(2 * size)]
        self.addresses = {node: addresses.pop() for node in range(1, size + 1)}
        peers = ",".join(f"{node}={addresses.pop()}" for node in self.addresses)
        self.flags = ["--peers", peers, *PATIENT_FLAGS, *flags]
        if admin_token:
            self.flags += ["--admin-token", admin_token]

    def admin(self, node: int = 1) -> Client:
        return Client(f"http://{self.addresses[node]}", self.admin_token)

    def start(self) -> None:
        """Starts the nodes that are not running, and waits for all. Call `stop` even if this raises."""
        self.directory.mkdir(exist_ok=True)
        variables = {
            name: value for name, value in os.environ.items() if not name.startswith("QUORATE_")
        }
        for node in self.addresses.keys() - self.processes.keys():
            own = [
                "--node-id",
                str(node),
                "--listen",
                self.addresses[node],
                "--data-dir",
                f"data-{node}",
            ]
            with (self.directory / f"{node}.log").open("ab") as log:
                self.processes[node] = subprocess.Popen(
                    [self.binary, "serve", *own, *self.flags],
                    cwd=self.directory,
                    env=variables,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                )
        deadline = time.monotonic() + WAIT_MAX_S
        while time.monotonic() < deadline and all(
            process.poll() is None for process in self.processes.values()
        ):
            with suppress(OSError):
                for node in self.addresses:
                    self.admin(node).text("GET", "/readyz")
                return
            time.sleep(0.2)
        tails = [
            log.read_text(errors="replace")[-1000:] for log in sorted(self.directory.glob("*.log"))
        ]
        raise RuntimeError("\n".join(["the cluster did not get ready", *tails]))

    def kill(self, node: int) -> None:
        process = self.processes.pop(node)
        process.kill()
        process.wait()

    def stop(self) -> None:
        for node in list(self.processes):
            self.kill(node)
