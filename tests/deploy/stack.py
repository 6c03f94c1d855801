"""The Compose project under test, and a client of its balancer."""

import http.client
import json
import os
import shlex
import socket
import subprocess
import uuid
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from support import PATIENCE_S, ROOT, require, run, stand_in, wait_until, write_build_context

NODES = ("node1", "node2", "node3")


@dataclass
class Reply:
    status: int  # 0 if the connection failed
    body: Any = None
    location: str = ""
    retry_after: str = ""


class Client:
    """One connection to the balancer. It never sends a request twice."""

    def __init__(self, port: int, token: str) -> None:
        self.connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE_S)
        self.headers = {"Client-ID": str(uuid.uuid4())} | ({"X-Auth-Token": token} if token else {})

    def send(self, method: str, path: str, body: object = None) -> None:
        self.connection.request(
            method, path, None if body is None else json.dumps(body).encode(), self.headers
        )

    def call(self, method: str, path: str, body: object = None) -> Reply:
        try:
            self.send(method, path, body)
            response = self.connection.getresponse()
            text = response.read()
        except (OSError, http.client.HTTPException):
            self.close()
            return Reply(0)
        is_json = text and "json" in response.getheader("Content-Type", "")
        return Reply(
            response.status,
            json.loads(text) if is_json else None,
            response.getheader("Location", ""),
            response.getheader("Retry-After", ""),
        )

    def close(self) -> None:
        self.connection.close()


class Stack:
    """A Compose project under a name and a port of its own."""

    def __init__(self, compose: list[str], work: Path, binary: Path | None) -> None:
        self.name = f"quorate-test-{uuid.uuid4().hex[:8]}"
        self.network = f"{self.name}_default"
        self.token = ""
        self.work = work
        # Empty if the image is not compiled here.
        self.commit = "" if binary else run("git", "-C", ROOT, "rev-parse", "HEAD")
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port: int = probe.getsockname()[1]

        self.debian = stand_in("debian")
        os.environ.update(
            RUNTIME_IMAGE=self.debian,
            RUST_IMAGE=self.debian if binary else stand_in("rust"),
            HAPROXY_IMAGE=stand_in("haproxy"),
            QUORATE_IMAGE=self.name,
            QUORATE_PUBLISH=f"127.0.0.1:{self.port}",
            QUORATE_COMMIT=self.commit,
            QUORATE_JOIN="false",
        )

        # Docker passes a stopped container's name on to the machine's name server, which might know
        # a stranger by it.
        services: dict[str, object] = {name: {"dns": ["127.0.0.1"]} for name in (*NODES, "haproxy")}
        if binary:
            write_build_context(binary, work)
            services["secrets"] = {"build": {"context": str(work), "dockerfile": "Dockerfile"}}

        (work / "override.yml").write_text(json.dumps({"services": services}))
        files = ["-f", str(ROOT / "deploy/docker-compose.yml"), "-f", str(work / "override.yml")]
        self.command = [*compose, "-p", self.name, *files]

    def compose(self, *arguments: str) -> str:
        done = subprocess.run(
            [*self.command, *arguments], text=True, capture_output=True, stdin=subprocess.DEVNULL
        )
        require(
            done.returncode == 0,
            f"compose {shlex.join(arguments)} failed: {done.stdout}{done.stderr}",
        )
        return done.stdout.strip()

    def follow(self, commands: str) -> None:
        """Runs commands from the manual, which takes the project to be `deploy`."""
        this_project = f"""
            docker() {{
                if [ "$1" = compose ]; then
                    command {shlex.join(self.command)} "${{@:2}}"
                else
                    command docker "${{@/#deploy_/{self.name}_}}"
                fi
            }}
        """
        shell = ["bash", "-euo", "pipefail", "-c", this_project + commands]
        subprocess.run(
            shell, check=True, cwd=self.work, stdin=subprocess.DEVNULL, timeout=3 * PATIENCE_S
        )

    def container(self, service: str) -> str:
        labels = (f"project={self.name}", f"service={service}")
        return run(
            "docker",
            "ps",
            "-aq",
            *(f"--filter=label=com.docker.compose.{label}" for label in labels),
        )

    def inspect(self, service: str) -> Any:
        return json.loads(run("docker", "inspect", self.container(service)))[0]

    def address(self, service: str) -> str:
        return str(self.inspect(service)["NetworkSettings"]["Networks"][self.network]["IPAddress"])

    def read_token(self) -> str:
        return self.compose("exec", "-T", "node1", "cat", "/etc/quorate/admin.token")

    def read_sqs_keys(self) -> dict[str, str]:
        """The first pair, by the names of its environment variables."""
        lines = self.compose("exec", "-T", "node1", "cat", "/etc/quorate/sqs.env").split()
        return dict(line.split("=", 1) for line in lines)

    def client(self) -> Client:
        return Client(self.port, self.token)

    def call(self, method: str, path: str, body: object = None) -> Reply:
        with closing(self.client()) as client:
            return client.call(method, path, body)

    def leader(self) -> str:
        """Waits until the balancer uses every node, and they agree."""
        views: dict[int, int | None] = {}

        def all_agree() -> bool:
            reply = self.call("GET", "/admin/cluster")
            if reply.status == 200:
                views[reply.body["node_id"]] = reply.body["leader"]
            return (
                len(views) == len(NODES)
                and len(set(views.values())) == 1
                and None not in views.values()
            )

        wait_until("all nodes answer through the balancer", all_agree)
        return f"node{views[1]}"

    def remove(self) -> None:
        self.compose("down", "--volumes", "--timeout", "1")
        # Its parents are the build's cache.
        subprocess.run(["docker", "image", "rm", "--no-prune", self.name], capture_output=True)
