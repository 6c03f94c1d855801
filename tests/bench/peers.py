"""The same workloads on each server in turn, and Quorate's ratios to the others."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Protocol

import driver
import jetstream
import quorate
import rabbitmq
from common import BenchError, Json, Run, print_table
from machine import describe_disturbance, require_disk, watch_stolen_share
from workloads import BATCH, LATENCIES, WARM_UP_SHARE, WORKLOADS, Workload


class Measurable(Protocol):
    def measure(self, workload: Workload, seconds: float) -> Json: ...


@dataclass
class Server:
    label: str
    # Returns the version.
    install: Callable[[Run], str]
    running: Callable[[Run], AbstractContextManager[Measurable]]


SERVERS = {
    "quorate": Server("Quorate", quorate.install, quorate.running),
    "jetstream": Server(
        "JetStream, fsync", jetstream.install, partial(jetstream.running, with_fsync=True)
    ),
    "rabbitmq": Server("RabbitMQ", rabbitmq.install, rabbitmq.running),
    "jetstream-nosync": Server(
        "JetStream, no fsync", jetstream.install, partial(jetstream.running, with_fsync=False)
    ),
}
FSYNCING = ("jetstream", "rabbitmq")
UNSYNCED = "jetstream-nosync"
# Times the faster fsyncing peer, and times JetStream without fsync.
RATIOS = {"batch": (3, 1.5), "single": (2, 1)}
LATENCY_SHARE = 0.2


def run(run: Run) -> None:
    options = run.options
    workloads = {name: workload for name, workload in WORKLOADS.items() if name in options.workload}
    workloads |= LATENCIES if "latency" in options.workload else {}
    require_disk(run.data, 6e9)
    servers = {
        name: {"label": SERVERS[name].label, "version": SERVERS[name].install(run)}
        for name in options.only
    }
    if options.only != ["quorate"]:
        driver.build()

    reports: dict[str, dict[str, list[Json]]] = {
        workload: {name: [] for name in servers} for workload in workloads
    }
    run.results |= {"servers": servers, "rounds": reports}

    for index in range(options.rounds):
        # No server always follows the same one, or always goes first.
        for name in reversed(servers) if index % 2 else servers:
            with SERVERS[name].running(run) as server:
                server.measure(BATCH, options.seconds * WARM_UP_SHARE)
                for title, workload in workloads.items():
                    stolen_share = watch_stolen_share()
                    report = server.measure(
                        workload, options.seconds * (LATENCY_SHARE if title in LATENCIES else 1)
                    )
                    report["stolen_share"] = stolen_share()
                    reports[title][name].append(report)
                    print(f"Round {index + 1}, {SERVERS[name].label}, {title}: {describe(report)}")
                    if not report["messages_per_second"]:
                        raise BenchError("no message got through")

    run.results["medians"] = {}
    for title, by_server in reports.items():
        medians = run.results["medians"][title] = {
            name: summarise(rounds) for name, rounds in by_server.items()
        }
        run.heading(f"{title.capitalize()}: medians of {options.rounds}")
        print_medians(medians)
        if "quorate" in medians:
            (judge_latency if title in LATENCIES else judge_throughput)(run, title, medians)


def describe(report: Json) -> str:
    text = f"{report['messages_per_second']:,.0f}/s, post p50 {report['post']['p50_ms']:.2f} ms"
    text += describe_disturbance(report.get("stolen_share", 0))
    return text + (
        f", {report['errors']} errors ({report['last_error']})" if report["errors"] else ""
    )


def summarise(rounds: list[Json]) -> Json:
    rates = [report["messages_per_second"] for report in rounds]
    return {
        "rate": median(rates),
        "rate_min": min(rates),
        "rate_max": max(rates),
        "p50_ms": median(report["post"]["p50_ms"] for report in rounds),
        "p99_ms": median(report["post"]["p99_ms"] for report in rounds),
        "errors": sum(report["errors"] for report in rounds),
    }


def print_medians(medians: dict[str, Json]) -> None:
    cells = (
        "{rate:,.0f}",
        "{rate_min:,.0f}",
        "{rate_max:,.0f}",
        "{p50_ms:.2f} ms",
        "{p99_ms:.2f} ms",
        "{errors}",
    )
    rows = [
        [SERVERS[name].label, *(cell.format(**row) for cell in cells)]
        for name, row in medians.items()
    ]
    print_table([["", "messages/s", "lowest", "highest", "post p50", "post p99", "errors"], *rows])


def compare(
    run: Run, title: str, medians: dict[str, Json], key: str, rivals: tuple[str, ...], bound: float
) -> None:
    """Judges Quorate against the best of the rivals that ran."""
    if not (present := [name for name in rivals if name in medians]):
        return
    is_rate = key == "rate"
    best = (max if is_rate else min)(present, key=lambda name: medians[name][key])
    ratio = medians["quorate"][key] / medians[best][key]
    what = (
        f"{title}, {'throughput' if is_rate else f'post {key[:3]}'} against {SERVERS[best].label}"
    )
    target = f"at {'least' if is_rate else 'most'} {bound}x"
    target += "" if len(present) == len(rivals) else "; not every peer ran"
    run.judge(what, f"{ratio:.2f}x", target, ratio >= bound if is_rate else ratio <= bound)


def judge_throughput(run: Run, title: str, medians: dict[str, Json]) -> None:
    compare(run, title, medians, "rate", FSYNCING, RATIOS[title][0])
    compare(run, title, medians, "rate", (UNSYNCED,), RATIOS[title][1])
    compare(run, title, medians, "p99_ms", (*FSYNCING, UNSYNCED), 1)


def judge_latency(run: Run, title: str, medians: dict[str, Json]) -> None:
    compare(run, title, medians, "p50_ms", FSYNCING, 1)
