"""What every benchmark is given, and how it reports."""

import argparse
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").resolve() / "quorate"
MB = 1_000_000

Json = dict[str, Any]


class BenchError(Exception):
    pass


@dataclass
class Run:
    binary: Path
    data: Path
    options: argparse.Namespace
    results: Json = field(default_factory=dict)

    def count(self, full: int) -> int:
        return max(1, round(full * float(self.options.factor)))

    def seconds(self, full: float) -> float:
        return max(1, full * float(self.options.factor))

    def heading(self, text: str) -> None:
        factor = getattr(self.options, "factor", 1)
        print(
            f"\n{text}"
            + ("" if factor == 1 else f" (at {factor:g} of the size that the targets are for)")
        )

    def note(self, what: str, figure: str) -> None:
        self.results.setdefault("figures", []).append({"what": what, "figure": figure})
        print(f"  {'':8}{what}: {figure}")

    def judge(self, what: str, figure: str, target: str, is_met: bool) -> None:
        self.results.setdefault("figures", []).append(
            {"what": what, "figure": figure, "target": target, "met": is_met}
        )
        print(f"  {'met' if is_met else 'MISSED':8}{what}: {figure} (target: {target})")


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        print("", first.ljust(widths[0]), *map(str.rjust, rest, widths[1:]), sep="  ")
