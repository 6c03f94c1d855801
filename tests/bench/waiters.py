"""What idle waiting claims cost, and how soon one wakes."""

import json
import resource
import select
import time
from contextlib import ExitStack
from statistics import median

import quorate
from common import MB, BenchError, Run
from connection import Connection
from machine import require_disk
from quorate import FOUNDERS, Cluster
from workloads import one_message

WAIT = "claims?wait=60&limit=1"
CLAIM = {"ttl": 60, "grace": 60}
# Time for a claim to find its queue empty and start waiting.
PARKING_S = 0.01


def run(run: Run) -> None:
    count = run.count(10_000)
    if resource.getrlimit(resource.RLIMIT_NOFILE)[0] < count + 100:
        raise BenchError(f"{count:,} waiters need as many open files; raise `ulimit -Hn`")
    require_disk(run.data, 2e9)
    run.heading("Waiting claims")
    with quorate.running(run) as cluster:
        idle_cost(run, cluster, count)
    with quorate.running(run) as cluster:
        leader, follower, other = cluster.roles()
        wake_time(run, cluster, "leader to follower", leader, follower)
        wake_time(run, cluster, "follower to leader", follower, leader)
        wake_time(run, cluster, "follower to follower", follower, other)


def usage(run: Run, cluster: Cluster) -> tuple[float, float]:
    """The whole cluster's share of a core, and its megabytes, once it has settled."""
    time.sleep(run.seconds(8))
    started = time.monotonic()
    before = cluster.cpu_seconds()
    time.sleep(run.seconds(30))
    return (cluster.cpu_seconds() - before) / (time.monotonic() - started), sum(
        cluster.resident()
    ) / MB


def idle_cost(run: Run, cluster: Cluster, count: int) -> None:
    queue = cluster.create_queue("idle")
    idle_cpu, idle_memory = usage(run, cluster)
    with ExitStack() as stack:
        answers = select.poll()
        for index in range(count):
            waiter = stack.enter_context(cluster.connect(FOUNDERS[index % len(FOUNDERS)]))
            waiter.send("POST", f"{queue}/{WAIT}", CLAIM)
            answers.register(waiter.socket, select.POLLIN)
        cpu, memory = usage(run, cluster)
        if answered := len(answers.poll(0)):
            raise BenchError(
                f"{answered} of {count} claims did not wait to the end of the measurement"
            )
    run.note("idle cluster", f"{idle_cpu:.2%} of a core, {idle_memory:.0f} MB")
    run.note(f"with {count:,} waiters", f"{cpu:.2%} of a core, {memory:.0f} MB")
    run.judge("their CPU", f"{cpu - idle_cpu:.2%} of a core", "under 1%", cpu - idle_cpu < 0.01)
    run.judge(
        "their memory", f"{memory - idle_memory:.0f} MB", "under 300 MB", memory - idle_memory < 300
    )


def time_post(poster: Connection, queue: str, answerer: Connection) -> tuple[float, bytes]:
    request = poster.encode("POST", f"{queue}/messages", one_message())
    time.sleep(PARKING_S)
    started = time.perf_counter()
    poster.socket.sendall(request)
    reply = answerer.receive()
    return (time.perf_counter() - started) * 1000, reply


def wake_time(run: Run, cluster: Cluster, title: str, posting_node: int, waiting_node: int) -> None:
    """Lone posts alternate with awaited ones, at the same node and after the same pause."""
    unwatched = cluster.create_queue("unwatched")
    watched = cluster.create_queue("watched")
    lone_ms = []
    wake_ms = []
    with cluster.connect(posting_node) as poster, cluster.connect(waiting_node) as waiter:
        for _ in range(run.count(500)):
            lone_ms.append(time_post(poster, unwatched, poster)[0])
            waiter.send("POST", f"{watched}/{WAIT}", CLAIM)
            elapsed_ms, claim = time_post(poster, watched, waiter)
            if not claim:
                raise BenchError("a waiting claim came back empty")
            wake_ms.append(elapsed_ms)
            poster.receive()
            waiter.call("DELETE", json.loads(claim)["messages"][0]["href"])

    wake = median(wake_ms)
    lone = median(lone_ms)
    figure = f"{wake:.2f} ms, {wake / lone:.2f}x a lone post's {lone:.2f} ms"
    run.judge(f"post to waiter p50, {title}", figure, "under 3x", wake < 3 * lone)
