"""Readings from Linux: memory, CPU time, disks and sockets."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path

from common import BenchError, Json

TCP_LISTEN = "0A"
STOLEN_SHARE_MAX = 0.05


def describe(data: Path) -> Json:
    data.mkdir(parents=True, exist_ok=True)
    filesystem = subprocess.check_output(["df", "--output=fstype", data], text=True).split()[-1]
    if filesystem in ("tmpfs", "ramfs"):
        raise BenchError(
            f"{data} is in memory, where fsync costs nothing; give a --data-dir on a disk"
        )

    return {
        "date": time.strftime("%Y-%m-%d"),
        "cpu": _field(Path("/proc/cpuinfo"), "model name"),
        "cores": len(os.sched_getaffinity(0)),
        "memory_bytes": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
        "kernel": os.uname().release,
        "filesystem": filesystem,
        "load_average_before": os.getloadavg()[0],
    }


def _field(path: Path, name: str) -> str:
    pairs = (line.partition(":") for line in path.read_text().splitlines())
    return next((value.strip() for key, _, value in pairs if key.strip() == name), "")


def resident_bytes(pid: int, *, peak: bool = False) -> int:
    if not (value := _field(Path(f"/proc/{pid}/status"), "VmHWM" if peak else "VmRSS")):
        raise BenchError(f"process {pid} has exited")
    return int(value.split()[0]) * 1024


def cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def disk_bytes(directory: Path) -> int:
    total = 0
    for parent, _, names in os.walk(directory):
        for name in names:
            with suppress(FileNotFoundError):
                total += os.stat(os.path.join(parent, name)).st_blocks * 512
    return total


def require_disk(directory: Path, needed: float) -> None:
    if (free := shutil.disk_usage(directory).free) < needed:
        raise BenchError(
            f"this needs {needed / 1e9:.1f} GB in {directory}, which has {free / 1e9:.1f} GB free"
        )


def stolen_seconds() -> float:
    """The CPU time that a hypervisor has given to others since boot, for each core."""
    ticks = int(Path("/proc/stat").read_text().split(maxsplit=9)[8])
    return ticks / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)


def watch_stolen_share() -> Callable[[], float]:
    """Returns a function that gives the share of CPU time that a hypervisor has taken since now."""
    started = time.monotonic()
    stolen = stolen_seconds()
    return lambda: (stolen_seconds() - stolen) / (time.monotonic() - started)


def describe_disturbance(stolen_share: float) -> str:
    return (
        f", DISTURBED: the hypervisor took {stolen_share:.0%} of the CPU"
        if stolen_share > STOLEN_SHARE_MAX
        else ""
    )


def listeners() -> dict[str, tuple[IPv4Address | IPv6Address, int]]:
    """The listening TCP sockets, by their names in /proc/PID/fd."""
    found = {}
    for table in filter(Path.exists, map(Path, ("/proc/net/tcp", "/proc/net/tcp6"))):
        for row in map(str.split, table.read_text().splitlines()[1:]):
            if row[3] == TCP_LISTEN:
                host, port = row[1].split(":")
                words = (
                    int(host[at : at + 8], 16).to_bytes(4, sys.byteorder)
                    for at in range(0, len(host), 8)
                )
                found[f"socket:[{row[9]}]"] = (ip_address(b"".join(words)), int(port, 16))
    return found


def require_loopback(group: int) -> None:
    """Raises if a process of the group listens on another address."""
    exposed = {name: place for name, place in listeners().items() if not place[0].is_loopback}
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(ProcessLookupError, FileNotFoundError):
            for descriptor in (
                (process / "fd").iterdir() if os.getpgid(int(process.name)) == group else ()
            ):
                with suppress(FileNotFoundError):
                    if place := exposed.get(os.readlink(descriptor)):
                        raise BenchError(
                            f"process {process.name} listens on {place[0]} port {place[1]}"
                        )
