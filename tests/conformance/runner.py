"""Runs other people's Zaqar and SQS test suites and clients against real nodes.

`suites.py` lists the suites. Each `suite_*` file drives one client, as a process of its own in an
environment of `environments.py`, since the clients need different releases of the same packages.
`common.py` and `common_sqs.py` are what those in Python share, and `sitecustomize.py` keeps them on
loopback. `cluster.py` has the nodes, and `keystone.py` stands in for Keystone.
"""

import argparse
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from cluster import Cluster, Plan
from keystone import Keystone
from processes import ProcessError
from suites import SQS_SUITES, SUITES, Suite

HERE = Path(__file__).resolve().parent
# tempest's v2 mostly sleeps, and the suites of SQS often wait for a message's timer.
SUITES_AT_ONCE = 4
SUITE_TIME_MAX_S = 900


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

        # Nothing is inherited, so that no proxy, variable, clouds.yaml or ~/.aws can point a client
        # at a real cloud.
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
            "QUEUES_URL": cluster.url,
            "KEYSTONE_URL": cluster.keystone.url,
        }
        if suite in SQS_SUITES:
            access_key_id, secret_access_key = cluster.new_sqs_keys(project=suite.name)
            variables |= {
                "AWS_ACCESS_KEY_ID": access_key_id,
                "AWS_SECRET_ACCESS_KEY": secret_access_key,
                "AWS_DEFAULT_REGION": "us-east-1",
                "AWS_EC2_METADATA_DISABLED": "true",
                "AWS_ENDPOINT_URL": cluster.url,
                # A retry would hide a server's error.
                "AWS_MAX_ATTEMPTS": "1",
            }
        variables |= {
            name: os.environ[name]
            for name in ("LD_LIBRARY_PATH", "ONLY", "SEED")
            if name in os.environ
        }

        script, *arguments = suite.command
        with self.log.open("wb") as log:
            self.process = subprocess.Popen(
                [suite.environment.interpreter, HERE / script, *arguments],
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
        clusters: dict[Plan, Cluster] = {}
        for plan in dict.fromkeys(suite.plan for suite in suites):
            directory = Path(tempfile.mkdtemp(dir=work))
            keystone = stack.enter_context(Keystone())
            cluster = Cluster(quorate, directory, keystone, plan)
            clusters[plan] = cluster
            stack.callback(cluster.stop)
            cluster.start()
            keystone.queues_url = cluster.url

        waiting = list(suites)
        running = list[Run]()
        while waiting or running:
            if waiting and len(running) < SUITES_AT_ONCE:
                suite = waiting.pop(0)
                running.append(Run(suite, clusters[suite.plan], work / suite.name))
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
        epilog="ONLY=REGEX picks tests by name. SEED=N changes schemathesis's seed.",
    )
    names = ", ".join(suite.name for suite in SUITES)
    parser.add_argument("quorate", type=Path, help="the server's binary")
    parser.add_argument(
        "suite",
        nargs="*",
        help=f"{names}, or the part before any hyphen, such as sqs; all by default",
    )

    arguments = parser.parse_args()
    if not (arguments.quorate.is_file() and os.access(arguments.quorate, os.X_OK)):
        parser.error(f"{arguments.quorate} is not an executable file")

    def is_named(suite: Suite, name: str) -> bool:
        return f"{suite.name}-".startswith(f"{name}-")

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
