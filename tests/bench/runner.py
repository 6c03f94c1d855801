"""The benchmarks' command line. docs/performance.md has their results.

`peers.py`, `scale.py`, `waiters.py`, `auth.py` and `sqs.py` are the benchmarks. They put the loads
of `workloads.py` on the servers of `quorate.py`, `jetstream.py` and `rabbitmq.py`, each started
anew in a directory of `scratch.py`. Quorate's load comes from `quorate bench`, and the others' from
`driver.py`, so no client that sets a throughput is written in Python. `common.py` reports the
figures, `machine.py` reads Linux's counters, and `connection.py` times single requests.
"""

import argparse
import json
import resource
import signal
import subprocess
import sys
from collections.abc import Callable, Collection
from http.client import HTTPException
from pathlib import Path

import auth
import peers
import scale
import sqs
import waiters
from common import CACHE, ROOT, BenchError, Run
from machine import describe
from workloads import WORKLOADS

SUITES = {
    "peers": peers.run,
    "scale": scale.run,
    "waiters": waiters.run,
    "auth": auth.run,
    "sqs": sqs.run,
}


def some_of(known: Collection[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        if unknown := set(text.split(",")) - set(known):
            raise argparse.ArgumentTypeError(f"{min(unknown)!r} is not one of {', '.join(known)}")
        return [name for name in known if name in text.split(",")]

    return parse


def positive(kind: Callable[[str], float]) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not 0 < kind(text) < float("inf"):
            raise argparse.ArgumentTypeError("must be above 0")
        return kind(text)

    return number


def parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tests/bench/run")
    parser.add_argument("binary", type=Path, help="a release build of quorate")
    suites = parser.add_subparsers(dest="suite", required=True)

    def suite(name: str, about: str) -> argparse.ArgumentParser:
        own = suites.add_parser(name, help=about, description=about)
        own.add_argument(
            "--json", type=Path, metavar="FILE", help="where to save the results (in target/bench)"
        )
        own.add_argument(
            "--data-dir", type=Path, default=CACHE, metavar="DIR", help="where the nodes' data goes"
        )
        return own

    def number(
        own: argparse.ArgumentParser, flag: str, kind: type, default: float, about: str
    ) -> None:
        own.add_argument(
            flag, type=positive(kind), default=default, metavar="N", help=f"{about} ({default})"
        )

    def choice(own: argparse.ArgumentParser, flag: str, known: Collection[str]) -> None:
        own.add_argument(
            flag,
            type=some_of(known),
            default=list(known),
            metavar="NAME,...",
            help=", ".join(known),
        )

    own = suite("peers", "the same workloads on Quorate, JetStream and RabbitMQ (the default)")
    number(own, "--rounds", int, 3, "runs of each workload on each server")
    number(own, "--seconds", int, 10, "length of a run; a latency run takes a fifth of it")
    choice(own, "--only", peers.SERVERS)
    choice(own, "--workload", [*WORKLOADS, "latency"])

    own = suite("scale", "a long backlog, many queues, a soak and large posts")
    choice(own, "--only", scale.BENCHMARKS)
    number(own, "--factor", float, 1, "multiplies every count and length, for a quick trial")
    number(own, "--backlog-messages", int, 10_000_000, "length of the backlog")
    number(own, "--backlog-body-size", int, 1024, "bytes in each of its messages")
    number(own, "--soak-seconds", float, 600, "length of the soak")

    own = suite("waiters", "what idle waiting claims cost, and how soon one wakes")
    number(own, "--factor", float, 1, "multiplies every count and length, for a quick trial")

    own = suite("auth", "throughput with and without a built-in token")
    number(own, "--rounds", int, 5, "pairs of runs of each workload")
    number(own, "--seconds", int, 10, "length of a run")
    choice(own, "--workload", WORKLOADS)

    own = suite("sqs", "throughput in SQS's protocol against REST's, on a closed cluster")
    number(own, "--rounds", int, 5, "pairs of runs")
    number(own, "--seconds", int, 8, "length of a run")

    # Listed for the help alone: `run` starts it, since it is written in Rust.
    suites.add_parser(
        "hostile", help="the costliest legal requests, with each node capped at 512 MB"
    )

    if words and not words[0].startswith("-") and (len(words) == 1 or words[1].startswith("-")):
        words = [words[0], "peers", *words[1:]]
    options = parser.parse_args(words)
    if not options.binary.is_file():
        parser.error(f"there is no {options.binary}")
    return options


def main() -> int:
    options = parse(sys.argv[1:])
    # As an exception, a signal unwinds the blocks that stop the servers and remove their data.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    _, files_max = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(files_max, 65536), files_max))

    run = Run(options.binary.resolve(), options.data_dir.resolve(), options)
    parts = (
        options.only
        if options.suite == "scale" and len(options.only) < len(scale.BENCHMARKS)
        else []
    )
    path = options.json or ROOT / "target" / "bench" / f"{'-'.join([options.suite, *parts])}.json"
    try:
        run.results["machine"] = describe(run.data)
        run.results["options"] = {
            name: value for name, value in vars(options).items() if not isinstance(value, Path)
        }
        SUITES[options.suite](run)
    except (BenchError, OSError, HTTPException, subprocess.SubprocessError) as error:
        print(f"The benchmark failed: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        # A long run that fails late keeps what it has measured.
        if "figures" in run.results or "medians" in run.results:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(run.results, indent=2) + "\n")
            print(f"\nSaved {path}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
