"""Runs one suite of the installed zaqar-tempest-plugin: v1, v1_1 or v2."""

import itertools
import json
import os
import random
import sys
import tomllib
import unittest
import urllib.error
import urllib.request
import uuid
from pathlib import Path
from typing import Any

from common import KEYSTONE_URL, QUEUES_URL, finish, flatten, run_tests
from keystone import PASSWORD, REGION

WORK = Path.cwd()
ACCOUNT = {"username": "tempest", "password": PASSWORD, "roles": ["member", "reader"]}
CONFIG = f"""\
[DEFAULT]
log_file = {WORK}/tempest.log
[auth]
use_dynamic_credentials = false
test_accounts_file = {WORK}/accounts.yaml
[identity]
uri_v3 = {KEYSTONE_URL}
region = {REGION}
[oslo_concurrency]
lock_path = {WORK}
[service_available]
zaqar = true
neutron = false
nova = false
"""


def wants_token() -> bool:
    try:
        urllib.request.urlopen(f"{QUEUES_URL}/v2/queues", timeout=60).close()
    except urllib.error.HTTPError as error:
        return error.code == 401
    return False


def send_project_header() -> None:
    """Tempest names its project only through the token.

    A server without authentication does not read that.
    """
    from tempest.lib.auth import KeystoneAuthProvider

    decorate = KeystoneAuthProvider._decorate_request

    def with_project(self: Any, *args: Any, **kwargs: Any) -> tuple[str, dict[str, str], Any]:
        url, headers, body = decorate(self, *args, **kwargs)
        return url, {**headers, "X-Project-Id": self.credentials.project_name}, body

    KeystoneAuthProvider._decorate_request = with_project


def names(test: unittest.TestCase) -> set[str]:
    """The entries of tempest.toml that would leave this test out."""
    # Tempest appends a test's tags to its id, in brackets.
    *_, class_name, method = test.id().partition("[")[0].split(".")
    return {class_name, f"{class_name}.{method}"}


def choose_tests(version: str) -> list[unittest.TestCase]:
    import zaqar_tempest_plugin

    package = Path(zaqar_tempest_plugin.__file__).parent
    loader = unittest.TestLoader()
    found = list(
        flatten(
            loader.discover(str(package / "tests" / version), top_level_dir=str(package.parent))
        )
    )
    if loader.errors:
        sys.exit("\n".join(map(str, loader.errors)))

    plan = tomllib.loads(Path(__file__).with_name("tempest.toml").read_text())[version]
    left_out = {entry for entries in plan.get("left_out", {}).values() for entry in entries}
    if unknown := left_out.difference(*map(names, found)):
        sys.exit(f"tempest.toml leaves out tests that do not exist: {', '.join(sorted(unknown))}")
    tests = [test for test in found if not names(test) & left_out]
    if len(tests) != plan["expected"]:
        sys.exit(
            f"{len(tests)} of {len(found)} tests would run, "
            f"but tempest.toml expects {plan['expected']}"
        )
    return tests


def main(version: str) -> None:
    (WORK / "tempest.conf").write_text(CONFIG)
    os.environ.update(TEMPEST_CONFIG_DIR=str(WORK), TEMPEST_CONFIG="tempest.conf")
    if not wants_token():
        send_project_header()

    counts = []
    for test_class, tests in itertools.groupby(choose_tests(version), type):
        # Tests count the queues in their project, so each class gets an empty one.
        (WORK / "accounts.yaml").write_text(
            json.dumps([dict(ACCOUNT, project_name=uuid.uuid4().hex)])
        )
        # Tests draw random limits and ttls; a fixed seed makes runs repeatable.
        random.seed(test_class.__name__)
        counts.append(run_tests(list(tests)))
    finish(sum(passed for passed, _ in counts), sum(failed for _, failed in counts))


if __name__ == "__main__":
    main(sys.argv[1])
