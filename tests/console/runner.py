"""Starts a cluster and a browser, and runs the tests of each `check_*.py`.

`rig.py` gives each test a project and browser tabs of its own, so that all can share the cluster of
`nodes.py`. `pages.py` finds things on a page, and `hook.py` is a subscriber. No test sleeps: each
waits for what it expects. `screenshots.py` takes pictures in place of testing.
"""

import argparse
import importlib
import re
import secrets
import shutil
import signal
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

import screenshots
from nodes import WAIT_MAX_S, Cluster
from rig import Rig

OFFLINE_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def find_tests() -> Iterator[tuple[str, Callable[[Rig], None]]]:
    for path in sorted(Path(__file__).parent.glob("check_*.py")):
        for name, test in vars(importlib.import_module(path.stem)).items():
            if name.startswith("test_"):
                yield f"{path.stem}.{name}", test


def run(options: argparse.Namespace) -> Iterator[bool]:
    """Yields whether each test passed."""
    with ExitStack() as stack:
        directory = Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix="quorate-console-"))
        )
        cluster = Cluster(options.binary.resolve(), directory, 3, secrets.token_hex(16))
        stack.callback(cluster.stop)
        cluster.start()
        chromium = stack.enter_context(sync_playwright()).chromium
        browser = chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE_FLAGS)
        stack.callback(browser.close)
        expect.set_options(timeout=WAIT_MAX_S * 1000)

        if options.screenshots:
            rig = Rig(browser, cluster, options.from_source, "shop")
            with rig.cleanup:
                screenshots.take(rig, options.screenshots)
            yield True
            return
        for name, test in find_tests():
            if not re.search(options.only, name):
                continue
            started = time.monotonic()
            failures = list[str]()
            try:
                rig = Rig(browser, cluster, options.from_source, queue_count=options.queues)
                failures = rig.complaints
                with rig.cleanup:
                    test(rig)
            except Exception:
                failures.append(traceback.format_exc())

            print(
                f"{'FAIL' if failures else 'ok  '} {name} ({time.monotonic() - started:.1f} s)",
                *failures,
                sep="\n",
            )
            yield not failures


def main() -> int:
    parser = argparse.ArgumentParser(prog="tests/console/run")
    parser.add_argument("binary", type=Path)
    parser.add_argument(
        "--only", default="", metavar="REGEX", help="run the tests whose names match"
    )
    parser.add_argument(
        "--from-source", action="store_true", help="use the checkout's files, not the binary's"
    )
    parser.add_argument(
        "--queues", type=int, default=500, metavar="N", help="how many test_many_queues makes"
    )
    parser.add_argument(
        "--screenshots", type=Path, metavar="DIR", help="take pictures of a busy cluster instead"
    )
    options = parser.parse_args()

    # Unwind, so that the nodes are stopped.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    results: list[bool] = []
    try:
        results.extend(run(options))
    except Exception:
        traceback.print_exc()
        results.append(False)
    print(f"{results.count(True)} passed, {results.count(False)} failed")
    return 0 if results and all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
