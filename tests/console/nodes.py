"""A cluster, and a client that prepares and checks what the console shows."""

import json
import urllib.request
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from typing import Any
from urllib.parse import urlencode, urlsplit

from launcher import DIRECT, Nodes, patient_flags
from processes import Processes

WAIT_MAX_S = 90

PATCH_TYPE = "application/openstack-messaging-v2.0-json-patch"
CONNECTIONS = 32

CLIENT_ID = str(uuid.uuid4())


@dataclass(frozen=True)
class Client:
    url: str
    token: str = ""
    project: str = ""

    def text(self, method: str, path: str, body: str | None = None) -> str:
        headers = {"Client-ID": CLIENT_ID, "X-Auth-Token": self.token, "X-Project-Id": self.project}
        headers["Content-Type"] = PATCH_TYPE if method == "PATCH" else "application/json"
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

    def make_queues(self, names: list[str]) -> None:
        """Quickly, over many connections. Only for an open node."""

        def make(share: list[str]) -> None:
            with closing(HTTPConnection(urlsplit(self.url).netloc, timeout=WAIT_MAX_S)) as node:
                for name in share:
                    node.request("PUT", f"/v2/queues/{name}")
                    with node.getresponse() as reply:
                        assert reply.status == 201, reply.read()

        with ThreadPoolExecutor(CONNECTIONS) as pool:
            list(pool.map(make, [names[first::CONNECTIONS] for first in range(CONNECTIONS)]))

    def set_metadata(self, queue: str, values: dict[str, str]) -> None:
        patch = [
            {"op": "add", "path": f"/metadata/{key}", "value": value}
            for key, value in values.items()
        ]
        self.call("PATCH", f"/v2/queues/{queue}", patch)

    def post(self, queue: str, *bodies: str) -> None:
        """Each body is JSON text."""
        messages = ",".join(f'{{"body":{body}}}' for body in bodies)
        self.text("POST", f"/v2/queues/{queue}/messages", f'{{"messages":[{messages}]}}')

    def claim(self, queue: str, limit: int) -> list[dict[str, Any]]:
        reply = self.call("POST", f"/v2/queues/{queue}/claims?limit={limit}", {"ttl": 3600})
        return reply["messages"] if reply else []

    def fail(self, queue: str, **release: str) -> None:
        """Claims the next message, and releases it with these parameters."""
        claim = self.claim(queue, 1)[0]["href"].partition("claim_id=")[2]
        self.call("DELETE", f"/v2/queues/{queue}/claims/{claim}?{urlencode(release)}")

    def dead_letter(self, queue: str, count: int) -> None:
        """Takes the oldest messages past a `_max_claim_count` of 1."""
        # A message on its last try is handed out alone.
        messages = [self.claim(queue, 1)[0] for _ in range(count)]
        for message in messages:
            claim = message["href"].partition("claim_id=")[2]
            self.call("DELETE", f"/v2/queues/{queue}/claims/{claim}")
        self.claim(queue, count)

    def sqs(self, action: str, **parameters: object) -> Any:
        """Only for an open node, which checks no signature."""
        headers = {
            "Authorization": "AWS4-HMAC-SHA256 Credential=any/20310504/us-east-1/sqs/aws4_request, "
            f"SignedHeaders=host, Signature={'0' * 64}",
            "Content-Type": "application/x-amz-json-1.0",
            "X-Amz-Target": f"AmazonSQS.{action}",
        }
        request = urllib.request.Request(self.url, json.dumps(parameters).encode(), headers)
        with DIRECT.open(request, timeout=WAIT_MAX_S) as reply:
            return json.load(reply)

    def total(self, queue: str) -> int:
        return int(self.call("GET", f"/v2/queues/{queue}/stats")["messages"]["total"])

    def queues(self) -> list[str]:
        return [queue["name"] for queue in self.call("GET", "/v2/queues")["queues"]]


class Cluster(Nodes):
    """Open, unless it has an admin token."""

    def __init__(
        self, binary: Path, directory: Path, size: int, admin_token: str = "", *flags: str
    ) -> None:
        processes = Processes(directory, WAIT_MAX_S)
        all_flags = [*patient_flags(3000), "--notify-allow", "127.0.0.1/32", *flags]
        super().__init__(binary, processes, size, flags=all_flags, admin_token=admin_token)

    def admin(self, node: int = 1) -> Client:
        return Client(self.url(node), self.admin_token)
