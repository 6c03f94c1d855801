"""The shapes of load."""

import base64
import random
from dataclasses import dataclass, replace
from typing import Literal


@dataclass(frozen=True)
class Workload:
    producers: int
    consumers: int
    batch: int
    body_size: int = 1024
    max_backlog: int = 5000
    at: Literal["all", "leader", "follower"] = "all"


BATCH = Workload(producers=32, consumers=32, batch=10)
WORKLOADS = {"batch": BATCH, "single": Workload(producers=64, consumers=64, batch=1)}
LONE = Workload(producers=1, consumers=0, batch=1)
LATENCIES = {
    "latency at the leader": replace(LONE, at="leader"),
    "latency at a follower": replace(LONE, at="follower"),
}
# Of a run's length. Erlang, for one, loads code when it is first called.
WARM_UP_SHARE = 0.2


def one_message() -> object:
    """A post of 1 KiB, with the quotes."""
    return {"messages": [{"body": base64.b64encode(random.randbytes(768)).decode()[2:]}]}
