"""A Quorate cluster with default settings, and `quorate bench` on it."""

import json
import secrets
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from common import BenchError, Json, Run
from connection import Connection
from launcher import Nodes
from machine import cpu_seconds, disk_bytes, resident_bytes
from processes import ENVIRONMENT, Processes
from scratch import output_of, scratch
from workloads import Workload

FOUNDERS = (1, 2, 3)
NEWCOMER = 4
DAY_S = 86400


class Cluster:
    def __init__(self, run: Run, processes: Processes, admin_token: str) -> None:
        self.binary = run.binary
        self.processes = processes
        self.nodes = Nodes(run.binary, processes, len(FOUNDERS), spares=1, admin_token=admin_token)
        # The variables that give `quorate bench` its credentials.
        self.load_credentials: dict[str, str] = {}
        self.peak_of_killed = 0

    def start(self, *nodes: int) -> float:
        """Returns the seconds until they are all ready."""
        started = time.monotonic()
        self.nodes.start(*nodes)
        return time.monotonic() - started

    def crash_and_restart(self, *nodes: int) -> float:
        self.peak_of_killed = self.peak_resident()
        self.nodes.kill(*nodes)
        return self.start(*nodes)

    def add_node(self) -> float:
        """Returns the seconds until an empty node has caught up, votes and is ready."""
        self.nodes.start_spare(NEWCOMER)
        member = f"{NEWCOMER}={self.nodes.peer_addresses[NEWCOMER]}"

        started = time.monotonic()
        output_of([self.binary, "cluster", "add", member, "--url", self._urls("all")])
        self.nodes.wait_until_ready(NEWCOMER)
        return time.monotonic() - started

    def connect(self, node: int) -> Connection:
        return Connection(self.nodes.api_ports[node], self.nodes.admin_token)

    def call(self, method: str, path: str, body: object = None) -> Any:
        with self.connect(FOUNDERS[0]) as connection:
            return connection.call(method, path, body)

    def create_queue(self, name: str) -> str:
        """Its messages outlive any run. Returns its path."""
        self.call("PUT", f"/v2/queues/{name}", {"_default_message_ttl": 7 * DAY_S})
        return f"/v2/queues/{name}"

    def use_sqs_token(self) -> None:
        """Gives the load a new token and its keys, so that it can speak either protocol."""
        made = self.call("POST", "/admin/tokens", {"role": "full", "sqs": True})
        self.load_credentials = {
            "QUORATE_TOKEN": made["token"],
            "AWS_ACCESS_KEY_ID": made["access_key_id"],
            "AWS_SECRET_ACCESS_KEY": made["secret_access_key"],
        }

    def roles(self) -> list[int]:
        """The leader, and then the followers."""
        leader = self.call("GET", "/admin/cluster")["leader"]
        if leader is None:
            raise BenchError("the cluster has no leader")
        return [leader, *(node for node in FOUNDERS if node != leader)]

    def term(self) -> int:
        return int(self.call("GET", "/admin/cluster")["term"])

    def resident(self) -> list[int]:
        return [resident_bytes(process.pid) for process in self.processes.running.values()]

    def peak_resident(self) -> int:
        """The most that any node has ever held."""
        peaks = [
            resident_bytes(process.pid, peak=True) for process in self.processes.running.values()
        ]
        return max(self.peak_of_killed, *peaks)

    def cpu_seconds(self) -> float:
        return sum(cpu_seconds(process.pid) for process in self.processes.running.values())

    def disk(self) -> int:
        """The bytes of the largest data directory."""
        return max(disk_bytes(self.processes.directory / name) for name in self.processes.running)

    def measure(self, workload: Workload, seconds: float, *flags: object) -> Json:
        with self.load(workload, seconds, *flags) as load:
            return load.report()

    def fill(self, queue: str, count: int, body_size: int = 1024) -> Json:
        batch = max(1, min(100, 250_000 // (body_size + 16)))
        return self.measure(
            Workload(16, 0, batch, body_size), DAY_S, "--queue", queue, "--messages", count
        )

    @contextmanager
    def load(self, workload: Workload, seconds: float, *flags: object) -> Iterator["Load"]:
        command = [
            *(self.binary, "bench", "--json", "--url", self._urls(workload.at)),
            *("--duration", f"{seconds:.3f}"),
            *("--producers", workload.producers, "--consumers", workload.consumers),
            *("--batch", workload.batch, "--body-size", workload.body_size),
            *("--max-backlog", workload.max_backlog, *flags),
        ]
        variables = ENVIRONMENT | self.load_credentials
        pipe = subprocess.PIPE
        with subprocess.Popen(
            list(map(str, command)), env=variables, stdout=pipe, stderr=pipe, text=True
        ) as process:
            try:
                yield Load(process, self.processes)
            finally:
                process.kill()

    def _urls(self, at: str) -> str:
        nodes = FOUNDERS if at == "all" else (self.roles()[0 if at == "leader" else 1],)
        return ",".join(map(self.nodes.url, nodes))


class Load:
    """A running `quorate bench`."""

    def __init__(self, process: subprocess.Popen[str], servers: Processes) -> None:
        self.process = process
        self.servers = servers

    def wait(self, seconds: float) -> Json | None:
        """Its report, if it ends that soon."""
        try:
            output, errors = self.process.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            self.servers.check()
            return None
        if self.process.returncode != 0:
            raise BenchError(
                f"quorate bench ended with status {self.process.returncode}: {errors.strip()}"
            )
        return dict(json.loads(output))

    def report(self) -> Json:
        while (report := self.wait(1)) is None:
            pass
        return report

    def stop(self) -> Json:
        self.process.send_signal(signal.SIGTERM)
        return self.report()


@contextmanager
def running(run: Run, *, with_token: bool = False) -> Iterator[Cluster]:
    with scratch(run.data) as processes:
        cluster = Cluster(run, processes, secrets.token_hex(32) if with_token else "")
        cluster.start(*FOUNDERS)
        if with_token:
            made = cluster.call("POST", "/admin/tokens", {"role": "full"})
            cluster.load_credentials = {"QUORATE_TOKEN": made["token"]}
        yield cluster


def install(run: Run) -> str:
    return output_of([run.binary, "--version"]).split()[1]
