"""What the runner tells a suite, and what a suite tells the runner."""

import os
import re
import sys
import unittest
import uuid
from collections.abc import Iterable, Iterator
from typing import Any, NoReturn

from keystone import PASSWORD

QUEUES_URL = os.environ["QUEUES_URL"]
KEYSTONE_URL = os.environ["KEYSTONE_URL"]
ONLY = os.environ.get("ONLY", "")


def new_account() -> dict[str, str]:
    """Keystone credentials for a project that is still empty."""
    return {
        "auth_url": KEYSTONE_URL,
        "username": "conformance",
        "password": PASSWORD,
        "project_id": uuid.uuid4().hex,
        "user_domain_id": "default",
    }


def bodies(count: int) -> list[dict[str, Any]]:
    return [{"n": n, "text": "žluťoučký 🦀", "big": 9007199254740993} for n in range(count)]


def posts(count: int) -> list[dict[str, Any]]:
    return [{"ttl": 3600, "body": body} for body in bodies(count)]


def flatten(tests: Iterable[unittest.TestCase | unittest.TestSuite]) -> Iterator[unittest.TestCase]:
    for item in tests:
        yield from flatten(item) if isinstance(item, unittest.TestSuite) else [item]


class Result(unittest.TestResult):
    passed = 0

    def addSuccess(self, test: unittest.TestCase) -> None:
        self.passed += 1


def run_tests(tests: list[unittest.TestCase]) -> tuple[int, int]:
    """Counts those that pass and fail.

    One that is skipped, or whose class cannot be set up, fails.
    """
    chosen = [test for test in tests if re.search(ONLY, test.id())]
    result = Result()
    unittest.TestSuite(chosen).run(result)
    for test, text in result.errors + result.failures + result.skipped:
        print("FAIL", test.id(), *text.strip().splitlines()[-20:], sep="\n    ")
    return result.passed, len(chosen) - result.passed or len(result.errors)


def finish(passed: int, failed: int) -> NoReturn:
    print(f"{passed} passed, {failed} failed")
    sys.exit(0 if passed and not failed else 1)


def main(*classes: type[unittest.TestCase]) -> NoReturn:
    finish(
        *run_tests(list(flatten(map(unittest.defaultTestLoader.loadTestsFromTestCase, classes))))
    )
