"""Servers that share a scratch directory, and are gone with it at the end."""

import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from http.client import HTTPException
from pathlib import Path

from common import BenchError
from machine import require_loopback
from processes import ENVIRONMENT, ProcessError, Processes

WAIT_TIME_MAX_S = 300
STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}


@contextmanager
def scratch(parent: Path) -> Iterator[Processes]:
    """Any failure comes out as a BenchError, with the end of each server's log."""
    # Otherwise the first fsyncs would pay for what the last server left unwritten.
    os.sync()
    directory = Path(tempfile.mkdtemp(prefix="bench-data-", dir=parent))
    processes = Processes(directory, WAIT_TIME_MAX_S, own_groups=True)

    try:
        yield processes
        processes.check()
    except ProcessError as error:
        raise BenchError(str(error)) from error
    except (BenchError, OSError, HTTPException) as error:
        raise BenchError(f"{error}\n{processes.log_tails()}") from error
    finally:
        # A second Ctrl-C must not leave servers behind.
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        processes.kill_all()
        shutil.rmtree(directory, ignore_errors=True)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)


def check_loopback(processes: Processes) -> None:
    """Raises if a server listens on another address."""
    for process in processes.running.values():
        require_loopback(process.pid)


def output_of(command: Sequence[object], variables: dict[str, str] | None = None) -> str:
    """Runs a command, which must succeed."""
    words = list(map(str, command))
    environment = ENVIRONMENT | (variables or {})
    done = subprocess.run(words, env=environment, capture_output=True, text=True)
    if done.returncode != 0:
        raise BenchError(f"{Path(words[0]).name} failed: {done.stderr.strip()}")
    return done.stdout
