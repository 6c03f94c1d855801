"""Runs other people's Zaqar test suites and clients against a follower of a three-node cluster.

Each `suite_*.py` drives one client, as a process of its own in a virtualenv of `environments.py`,
since the clients need different releases of the same packages. `common.py` is what those share,
and `sitecustomize.py` keeps them on loopback. `cluster.py` has the nodes, and `keystone.py` stands
in for Keystone.
"""

import argparse
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from cluster import Cluster
from environments import Environment
from keystone import Keystone
from processes import ProcessError

HERE = Path(__file__).resolve().parent
# One of these is tempest's v2, which mostly sleeps.
SUITES_AT_ONCE = 3
SUITE_TIME_MAX_S = 900

# Gives a cluster's extra `quorate serve` flags, from its Keystone's URL and a directory for any
# files that they name.
Flags = Callable[[str, Path], list[str]]


def tempest_flags(keystone_url: str, directory: Path) -> list[str]:
    password = directory / "keystone.password"
    password.write_text("secret")
    keystone = [
        "--keystone-url",
        keystone_url,
        "--keystone-user",
        "zaqar",
        "--keystone-password-file",
        str(password),
    ]
    # The tests subscribe made-up hosts.
    return [*keystone, "--notify-deny", "0.0.0.0/0,::/0", "--notify-allow", "127.0.0.0/8,::1"]


def client_flags(keystone_url: str, directory: Path) -> list[str]:
    # schemathesis sends the longest wait that the document allows.
    return ["--max-claim-wait", "1"]


@dataclass(frozen=True)
class Suite:
    """A script that ends with `N passed, N failed`.

    Suites with the same `flags` share a cluster.
    """

    name: str
    environment: Environment
    command: list[str]
    flags: Flags = client_flags


OPENSTACK = Environment("openstack")
# The last releases that speak v1 and v1.1.
OLD_TEMPEST = Environment("openstack", "zaqar-tempest-plugin==2.1.0")
OLD_ZAQARCLIENT = Environment("openstack", "python-zaqarclient==2.8.0")
TEMPEST = Environment("openstack", "zaqar-tempest-plugin==4.3.0")

# The slowest come first.
SUITES = [
    Suite("tempest-v2", TEMPEST, ["suite_tempest.py", "v2"], tempest_flags),
    Suite("schemathesis", Environment("schemathesis"), ["suite_schemathesis.py"]),
    Suite("openstack-cli", OPENSTACK, ["suite_cli.py"]),
    Suite("tempest-v1", OLD_TEMPEST, ["suite_tempest.py", "v1"], tempest_flags),
    Suite("tempest-v1_1", OLD_TEMPEST, ["suite_tempest.py", "v1_1"], tempest_flags),
    Suite("zaqarclient-4.7.0", OPENSTACK, ["suite_zaqarclient.py", "4.7.0", "2"]),
    Suite("zaqarclient-2.8.0", OLD_ZAQARCLIENT, ["suite_zaqarclient.py", "2.8.0", "1", "1.1", "2"]),
    Suite("openstacksdk", OPENSTACK, ["suite_openstacksdk.py"]),
    Suite("pyrax", Environment("pyrax"), ["suite_pyrax.py"]),
]


@dataclass
class Tally:
    passed: int = 0
    failed: int = 0


class Run:
    """A suite's process, in a directory that is also its home."""

    def __init__(self, suite: Suite, cluster: Cluster, home: Path) -> None:
        home.mkdir()
        self.suite = suite
        self.log = home / "output"
        self.started = time.monotonic()

        # Nothing is inherited, so that no proxy, OS_* variable or clouds.yaml can point a client at
        # a real cloud.
        variables = {
            "HOME": str(home),
            "TMPDIR": str(home),
            "PATH": os.defpath,
            "PYTHONPATH": os.pathsep.join(map(str, [HERE, *suite.environment.import_paths])),
            "PYTHONDONTWRITEBYTECODE": "1",
            "PYTHONUNBUFFERED": "1",
            "PYTHONUTF8": "1",
            "PYTHONHASHSEED": "0",
            "PYTHONWARNINGS": "ignore",
            "QUEUES_URL": cluster.follower_url,
            "KEYSTONE_URL": cluster.keystone.url,
        }
        variables |= {
            name: os.environ[name]
            for name in ("LD_LIBRARY_PATH", "ONLY", "SEED")
            if name in os.environ
        }

        script, *arguments = suite.command
        with self.log.open("wb") as log:
            self.process = subprocess.Popen(
                [suite.environment.python, HERE / script, *arguments],
                cwd=home,
                env=variables,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def is_over(self) -> bool:
        return self.process.poll() is not None or time.monotonic() - self.started > SUITE_TIME_MAX_S

    def stop(self) -> None:
        if self.process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()

    def finish(self, tally: Tally) -> None:
        self.stop()
        output = self.log.read_text(errors="replace")
        counts = re.findall(r"^(\d+) passed, (\d+) failed$", output, re.MULTILINE)
        passed, failed = map(int, counts[-1]) if counts else (0, 0)
        if self.process.returncode != 0 or passed == 0:
            failed = max(failed, 1)
        if failed:
            print(*(f"{self.suite.name} | {line}" for line in output.splitlines()), sep="\n")
        verdict = f"FAILED (exit status {self.process.returncode})" if failed else "ok"
        seconds = time.monotonic() - self.started
        print(f"{self.suite.name}: {passed} of {passed + failed} in {seconds:.0f} s, {verdict}")

        tally.passed += passed
        tally.failed += failed


def run_suites(quorate: Path, suites: list[Suite], tally: Tally) -> None:
    for suite in suites:
        suite.environment.install()
    with ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="quorate-conformance-")))
        clusters: dict[Flags, Cluster] = {}
        for flags in dict.fromkeys(suite.flags for suite in suites):
            directory = Path(tempfile.mkdtemp(dir=work))
            keystone = stack.enter_context(Keystone())
            cluster = Cluster(quorate, directory, keystone, flags(keystone.url, directory))
            clusters[flags] = cluster
            stack.callback(cluster.stop)
            cluster.start()
            keystone.queues_url = cluster.follower_url

        waiting = list(suites)
        running = list[Run]()
        while waiting or running:
            if waiting and len(running) < SUITES_AT_ONCE:
                suite = waiting.pop(0)
                running.append(Run(suite, clusters[suite.flags], work / suite.name))
                stack.callback(running[-1].stop)
            for run in [run for run in running if run.is_over()]:
                running.remove(run)
                run.finish(tally)
            time.sleep(0.2)

        for cluster in clusters.values():
            cluster.check()
            if tally.failed:
                print(cluster.processes.log_tails())


def interrupt(number: int, frame: object) -> None:
    # A second signal must not cut the clean-up short.
    for each in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(each, signal.SIG_IGN)
    raise KeyboardInterrupt(f"stopped by {signal.Signals(number).name}")


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="tests/conformance/run",
        description=__doc__.partition("\n")[0],
        epilog="ONLY=REGEX picks tempest and client tests by name. "
        "SEED=N changes schemathesis's seed.",
    )
    names = ", ".join(suite.name for suite in SUITES)
    parser.add_argument("quorate", type=Path, help="the server's binary")
    parser.add_argument(
        "suite", nargs="*", help=f"{names}, or the part before a hyphen; all by default"
    )

    arguments = parser.parse_args()
    if not (arguments.quorate.is_file() and os.access(arguments.quorate, os.X_OK)):
        parser.error(f"{arguments.quorate} is not an executable file")

    def is_named(suite: Suite, name: str) -> bool:
        return name in (suite.name, suite.name.partition("-")[0])

    for name in arguments.suite:
        if not any(is_named(suite, name) for suite in SUITES):
            parser.error(f"there is no suite {name}; choose from {names}")
    chosen = [
        suite for suite in SUITES if any(is_named(suite, name) for name in arguments.suite)
    ] or SUITES

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, interrupt)
    tally = Tally()
    try:
        run_suites(arguments.quorate.resolve(), chosen, tally)
    except (ProcessError, OSError, subprocess.CalledProcessError, KeyboardInterrupt) as error:
        print(f"error: {error}")
        tally.failed += 1
    print(f"{tally.passed} passed, {tally.failed} failed")
    return 1 if tally.failed else 0


if __name__ == "__main__":
    sys.exit(main())
