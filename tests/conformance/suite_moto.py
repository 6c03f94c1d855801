"""The SQS tests of moto, an emulator of AWS. They come from its source package.

They speak JSON, sign for several regions, and compare the wording of many errors. Every queue of
the project is deleted before each test.
"""

import os
import re
import sys
import tarfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import boto3
import pytest

from common import ONLY, QUEUES_URL, finish

# The folder's other tests need CloudFormation, Lambda, IAM or STS, or run moto's own server.
FILES = [
    "tests/__init__.py",
    "tests/test_sqs/__init__.py",
    "tests/test_sqs/test_sqs.py",
    "tests/test_sqs/test_sqs_message_attributes.py",
]
# Those that move moto's clock or look into its store skip themselves, and are not counted.
EXPECTED = 135

LEFT_OUT = {
    # They call functions of moto.
    "test_is_empty_redrive_policy_returns_true_for_empty_and_falsy_values",
    "test_is_empty_redrive_policy_returns_false_for_valid_policy_format",
    # They want moto's default port in URLs, and the first a store for each region.
    "test_create_queues_in_multiple_region",
    "test_get_queue_with_prefix",
    # They want a standard queue to take FifoQueue. SQS answers InvalidAttributeName.
    "test_create_queue_with_different_attributes_fail",
    "test_create_fifo_queue_with_dlq",
    # It wants a retention of 1 s. The least is 60.
    "test_message_retention_period",
    # It wants an accented attribute name refused. SQS accepts one.
    "test_message_with_invalid_attributes",
    # It sends deduplication ids to a standard queue.
    "test_message_delay_is_more_than_15_minutes",
    # It wants MissingParameter. SQS gives a batch InvalidParameterValue.
    "test_send_messages_to_fifo_without_message_group_id",
    # It wants Python's spacing in RedrivePolicy. SQS writes none.
    "test_get_queue_attributes",
    # It wants moto's account, and the policy version 2012-10-17. SQS writes 2008-10-17.
    "test_permissions",
    # They want moto's own wording.
    "test_remove_permission_errors",
    "test_delete_message_errors",
    "test_change_message_visibility_on_unknown_receipt_handle",
}

# These must make a call before a timer of a second or so runs out, which a busy machine can
# prevent. They alone are tried again.
RACING_A_TIMER = {
    "test_change_message_visibility",
    "test_change_message_visibility_on_old_message",
    "test_change_message_visibility_on_visible_message",
    "test_message_becomes_inflight_when_received",
    "test_receive_message_that_becomes_visible_while_long_polling",
    "test_send_message_with_delay",
}
RETRIES = 2


def unpack_tests() -> None:
    release = f"moto-{version('moto')}"
    with tarfile.open(Path(sys.prefix, "moto-source", f"{release}.tar.gz")) as archive:
        for name in FILES:
            source = archive.extractfile(f"{release}/{name}")
            assert source, f"{name} is not a file"
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_bytes(source.read())


def trim_attribute_names(params: dict[str, Any], **_: object) -> None:
    """Six tests end a name with a space, which SQS would refuse. They are of use without it."""
    if isinstance(attributes := params.get("Attributes"), dict):
        params["Attributes"] = {name.strip(): value for name, value in attributes.items()}


def require_our_endpoint(request: Any, **_: object) -> None:
    assert request.url.startswith(f"{QUEUES_URL}/"), f"a test tried to reach {request.url}"


class Plugin:
    """Fits the tests to our server, and keeps each one's last outcome."""

    def __init__(self) -> None:
        self.outcomes: dict[str, str] = {}
        self.sqs = boto3.client("sqs", endpoint_url=QUEUES_URL)
        self.account: str = self.sqs.create_queue(QueueName="probe")["QueueUrl"].split("/")[-2]

    def having(self, outcome: str) -> list[str]:
        return [test for test in self.outcomes if self.outcomes[test] == outcome]

    @pytest.fixture
    def account_id(self) -> str:
        return self.account

    @pytest.fixture(autouse=True)
    def no_queues(self) -> None:
        for url in self.sqs.list_queues().get("QueueUrls", []):
            self.sqs.delete_queue(QueueUrl=url)

    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        items[:] = [
            item
            for item in items
            if item.originalname not in LEFT_OUT and re.search(ONLY, item.name)
        ]

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.when == "call" or not report.passed:
            self.outcomes[report.nodeid] = report.outcome


def run_pytest(plugin: Plugin, tests: list[str]) -> None:
    options = ["--quiet", "--tb=short", "--timeout=60", "--disable-warnings"]
    isolation = ["--noconftest", "-p", "no:cacheprovider", "-c", os.devnull, "--rootdir=."]
    status = pytest.main([*options, *isolation, *tests], plugins=[plugin])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        sys.exit(f"pytest ended with {status!r}")


def main() -> None:
    unpack_tests()
    # moto reads these as it is imported.
    os.environ.update(
        TEST_SERVER_MODE="true",
        TEST_SERVER_MODE_ENDPOINT=QUEUES_URL,
        MOTO_CALL_RESET_API="false",
    )
    import moto.core
    from moto.core.config import default_user_config

    default_user_config["core"] |= {"mock_credentials": False, "reset_boto3_session": False}
    boto3.setup_default_session()
    boto3.DEFAULT_SESSION.events.register("before-parameter-build.sqs", trim_attribute_names)
    boto3.DEFAULT_SESSION.events.register("before-send", require_our_endpoint)
    plugin = Plugin()
    moto.core.DEFAULT_ACCOUNT_ID = plugin.account

    run_pytest(plugin, ["tests/test_sqs"])
    for _ in range(RETRIES):
        failed = plugin.having("failed")
        if again := [test for test in failed if test.rpartition("::")[2] in RACING_A_TIMER]:
            run_pytest(plugin, again)

    passed = len(plugin.having("passed"))
    ran = passed + len(plugin.having("failed"))
    if ran != EXPECTED and not ONLY:
        sys.exit(f"{ran} tests ran, but {EXPECTED} were expected")
    finish(passed, ran - passed)


if __name__ == "__main__":
    main()
