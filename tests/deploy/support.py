"""What the deployment tests share."""

import re
import shutil
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PATIENCE_S = 90


def require(holds: object, problem: str) -> None:
    if not holds:
        raise AssertionError(problem)


def run(*command: str | Path) -> str:
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE).stdout.strip()


def wait_until(what: str, is_so: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not is_so():
        require(time.monotonic() < deadline, f"gave up waiting until {what}")
        time.sleep(0.1)


def stand_in(kind: str) -> str:
    return run(ROOT / "tests/deploy/stand-in", kind)


def write_build_context(binary: Path, directory: Path) -> None:
    """The last stage of the real Dockerfile, around a binary that is already built."""
    debian = stand_in("debian")
    shutil.copy(binary, directory / "quorate")
    last_stage = (ROOT / "deploy/Dockerfile").read_text().rpartition("\nFROM ")[2]
    (directory / "Dockerfile").write_text(
        f"ARG RUNTIME_IMAGE={debian}\n"
        f"FROM {debian} AS build\n"
        "ARG RUST_IMAGE\n"
        "ARG QUORATE_COMMIT\n"
        "COPY quorate /\n"
        "RUN install -D /dev/null /etc/ssl/certs/ca-certificates.crt\n"
        f"FROM {last_stage}"
    )


def commands_under(page: str, heading: str) -> list[str]:
    """The blocks of shell commands in docs/PAGE, from that heading to the next."""
    text = (ROOT / "docs" / page).read_text()
    section = re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^##+ |\Z)", text, re.M | re.S)
    blocks = re.findall(r"^```sh\n(.*?)^```", section[1], re.M | re.S) if section else []
    require(blocks, f"docs/{page} has no commands under {heading!r}")
    return blocks
