"""What the suites run in: virtualenvs of pinned packages, which are cached, and Debian's packages.

`python3 environments.py NAME` installs requirements/NAME.txt, and prints the path of its Python.
"""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").resolve() / "quorate"
REQUIREMENTS = HERE / "requirements"


@dataclass(frozen=True)
class Environment:
    """The packages of requirements/NAME.txt.

    `overlay` pins one more, which hides any other release of itself. `sources` names a list of
    packages that are only downloaded, into the virtualenv's folder of that name.
    """

    name: str
    overlay: str | None = None
    sources: str | None = None

    @property
    def requirements(self) -> Path:
        return REQUIREMENTS / f"{self.name}.txt"

    @property
    def directory(self) -> Path:
        contents = self.requirements.read_text() + sys.version + sys.base_prefix
        return CACHE / f"{self.name}-{hashlib.sha256(contents.encode()).hexdigest()[:12]}"

    @property
    def interpreter(self) -> Path:
        return self.directory / "bin" / "python"

    @property
    def import_paths(self) -> list[Path]:
        return [self.directory / self.overlay.replace("==", "-")] if self.overlay else []

    def install(self) -> None:
        CACHE.mkdir(parents=True, exist_ok=True)
        with (CACHE / f"{self.name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (self.directory / "ready").exists():
                print(f"Installing {self.requirements.name} into {self.directory}", file=sys.stderr)
                subprocess.run(
                    [sys.executable, "-m", "venv", "--clear", self.directory], check=True
                )
                self._pip("install", "--requirement", self.requirements)
                (self.directory / "ready").touch()
            for target in self.import_paths:
                if not (target / "ready").exists():
                    shutil.rmtree(target, ignore_errors=True)
                    self._pip("install", "--target", target, str(self.overlay))
                    (target / "ready").touch()
            if self.sources and not (self.directory / self.sources / "ready").exists():
                target = self.directory / self.sources
                pins = REQUIREMENTS / f"{self.sources}.txt"
                self._pip("download", "--dest", target, "--requirement", pins)
                (target / "ready").touch()

    def _pip(self, command: str, *arguments: str | Path) -> None:
        options = ["--quiet", "--disable-pip-version-check", "--no-deps"]
        subprocess.run([self.interpreter, "-m", "pip", command, *options, *arguments], check=True)


@dataclass(frozen=True)
class SystemPackages:
    """An interpreter and its libraries, by the names that scripts/need has for them."""

    program: str
    needs: tuple[str, ...]

    @property
    def interpreter(self) -> Path:
        # Another on the PATH would not find the system's libraries.
        return Path("/usr/bin") / self.program

    @property
    def import_paths(self) -> list[Path]:
        return []

    def install(self) -> None:
        subprocess.run([HERE.parents[1] / "scripts/need", *self.needs], check=True)


if __name__ == "__main__":
    environment = Environment(sys.argv[1])
    environment.install()
    print(environment.interpreter)
