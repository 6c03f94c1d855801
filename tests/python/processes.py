"""Starts, watches and kills servers. Each has a name, and a log of that name."""

import os
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path

POLL_INTERVAL_S = 0.05
# The caller's own settings must reach neither the servers nor their clients.
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("QUORATE_", "RABBITMQ_", "ERL_"))
}


class ProcessError(Exception):
    """A server has exited, or has kept the caller waiting too long."""


class Processes:
    """Servers that work and log in one directory. The caller must `kill_all` in the end.

    With `own_groups`, each leads a process group, and what it has started is killed with it.
    Otherwise they are in the caller's group, and get the signals of its terminal.
    """

    def __init__(self, directory: Path, wait_max_s: float, *, own_groups: bool = False) -> None:
        self.directory = directory
        self.wait_max_s = wait_max_s
        self.own_groups = own_groups
        self.running: dict[str, subprocess.Popen[bytes]] = {}

    def start(
        self, name: str, command: Sequence[object], variables: dict[str, str] | None = None
    ) -> None:
        self.directory.mkdir(exist_ok=True)
        with (self.directory / f"{name}.log").open("ab") as log:
            self.running[name] = subprocess.Popen(
                list(map(str, command)),
                cwd=self.directory,
                env=ENVIRONMENT | (variables or {}),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=self.own_groups,
            )

    def kill(self, *names: str) -> None:
        """Kills them at one moment, and returns once they are gone."""
        for name in names:
            if self.own_groups:
                with suppress(ProcessLookupError):
                    os.killpg(self.running[name].pid, signal.SIGKILL)
            else:
                self.running[name].kill()

        for name in names:
            self.running.pop(name).wait()

    def kill_all(self) -> None:
        self.kill(*self.running)

    def log(self, name: str) -> str:
        return (self.directory / f"{name}.log").read_text(errors="replace")

    def log_tails(self) -> str:
        """The last lines of the log of each server that has not been killed."""
        return "\n".join(
            f"{name} | {line[:300]}"
            for name in self.running
            for line in self.log(name).splitlines()[-10:]
        )

    def check(self) -> None:
        """Raises if a server has exited by itself."""
        for name, process in self.running.items():
            if process.poll() is not None:
                raise self.error(f"{name} exited with status {process.returncode}")

    def wait_until(self, what: str, holds: Callable[[], object]) -> None:
        """Polls `holds`, which may fail to connect or get an HTTP error meanwhile."""
        deadline = time.monotonic() + self.wait_max_s
        while time.monotonic() < deadline:
            self.check()
            with suppress(OSError, HTTPException):
                if holds():
                    return
            time.sleep(POLL_INTERVAL_S)
        raise self.error(f"waited {self.wait_max_s} s for {what}")

    def error(self, problem: str) -> ProcessError:
        """An error to raise, which shows the end of each log."""
        return ProcessError(f"{problem}\n{self.log_tails()}")
