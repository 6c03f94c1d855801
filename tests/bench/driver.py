"""Builds and runs the native clients in driver/."""

import json
import subprocess
from dataclasses import asdict, dataclass

from common import CACHE, ROOT, Json
from scratch import output_of
from workloads import Workload

TARGET = CACHE / "bench-driver"


def build() -> None:
    command = ["cargo", "build", "--release", "--locked", "--target-dir", str(TARGET)]
    subprocess.run(command, cwd=ROOT / "tests" / "bench" / "driver", check=True)


@dataclass
class Driver:
    protocol: str
    ports: list[int]

    def measure(self, workload: Workload, seconds: float) -> Json:
        plan = json.dumps(asdict(self) | asdict(workload) | {"seconds": seconds})
        return dict(json.loads(output_of([TARGET / "release" / "bench-driver", plan])))
