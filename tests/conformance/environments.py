"""Virtualenvs of pinned packages, installed once and cached."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").resolve() / "quorate"
REQUIREMENTS = Path(__file__).resolve().parent / "requirements"


@dataclass(frozen=True)
class Environment:
    """The packages of requirements/NAME.txt.

    `overlay` pins one more, which hides any other release of itself.
    """

    name: str
    overlay: str | None = None

    @property
    def requirements(self) -> Path:
        return REQUIREMENTS / f"{self.name}.txt"

    @property
    def directory(self) -> Path:
        contents = self.requirements.read_text() + sys.version + sys.base_prefix
        return CACHE / f"{self.name}-{hashlib.sha256(contents.encode()).hexdigest()[:12]}"

    @property
    def python(self) -> Path:
        return self.directory / "bin" / "python"

    @property
    def import_paths(self) -> list[Path]:
        return [self.directory / self.overlay.replace("==", "-")] if self.overlay else []

    def install(self) -> None:
        CACHE.mkdir(parents=True, exist_ok=True)
        with (CACHE / f"{self.name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (self.directory / "ready").exists():
                print(f"Installing {self.requirements.name} into {self.directory}")
                subprocess.run(
                    [sys.executable, "-m", "venv", "--clear", self.directory], check=True
                )
                self._pip("--requirement", self.requirements)
                (self.directory / "ready").touch()
            for target in self.import_paths:
                if not (target / "ready").exists():
                    shutil.rmtree(target, ignore_errors=True)
                    self._pip("--target", target, str(self.overlay))
                    (target / "ready").touch()

    def _pip(self, *arguments: str | Path) -> None:
        options = ["--quiet", "--disable-pip-version-check", "--no-deps"]
        subprocess.run([self.python, "-m", "pip", "install", *options, *arguments], check=True)
