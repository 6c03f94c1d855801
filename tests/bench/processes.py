"""Processes that share a scratch directory, and are gone with it at the end."""

import os
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from http.client import HTTPException
from pathlib import Path

from common import BenchError
from machine import require_loopback

WAIT_TIME_MAX_S = 300
STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
# The caller's own settings must reach neither the servers nor their clients.
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("QUORATE_", "RABBITMQ_", "ERL_"))
}


class Processes:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.running: dict[str, subprocess.Popen[bytes]] = {}

    def start(
        self, name: str, command: Sequence[object], variables: dict[str, str] | None = None
    ) -> None:
        with (self.directory / f"{name}.log").open("ab") as log:
            self.running[name] = subprocess.Popen(
                list(map(str, command)),
                cwd=self.directory,
                env=ENVIRONMENT | (variables or {}),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def kill(self, *names: str) -> None:
        for name in names:
            with suppress(ProcessLookupError):
                os.killpg(self.running[name].pid, signal.SIGKILL)
        for name in names:
            self.running.pop(name).wait()

    def log(self, name: str) -> str:
        return (self.directory / f"{name}.log").read_text(errors="replace")

    def check(self) -> None:
        for name, process in self.running.items():
            if process.poll() is not None:
                raise BenchError(f"{name} exited with status {process.returncode}")

    def check_loopback(self) -> None:
        for process in self.running.values():
            require_loopback(process.pid)

    def wait_until(self, what: str, holds: Callable[[], object]) -> None:
        deadline = time.monotonic() + WAIT_TIME_MAX_S
        while time.monotonic() < deadline:
            self.check()
            with suppress(OSError, HTTPException):
                if holds():
                    return
            time.sleep(0.05)
        raise BenchError(f"waited {WAIT_TIME_MAX_S} s for {what}")


@contextmanager
def scratch(parent: Path) -> Iterator[Processes]:
    # Otherwise the first fsyncs would pay for what the last server left unwritten.
    os.sync()
    processes = Processes(Path(tempfile.mkdtemp(prefix="bench-data-", dir=parent)))
    try:
        yield processes
        processes.check()
    except (BenchError, OSError, HTTPException) as error:
        tails = [
            f"{name} | {line[:300]}"
            for name in processes.running
            for line in processes.log(name).splitlines()[-8:]
        ]
        raise BenchError("\n".join([str(error), *tails])) from error
    finally:
        # A second Ctrl-C must not leave servers behind.
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        processes.kill(*processes.running)
        shutil.rmtree(processes.directory, ignore_errors=True)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)


def output_of(command: Sequence[object], variables: dict[str, str] | None = None) -> str:
    words = list(map(str, command))
    done = subprocess.run(
        words, env=ENVIRONMENT | (variables or {}), capture_output=True, text=True
    )
    if done.returncode != 0:
        raise BenchError(f"{Path(words[0]).name} failed: {done.stderr.strip()}")
    return done.stdout
