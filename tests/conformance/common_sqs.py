"""What the suites of SQS share. The runner gives each the keys of a project of its own."""

import subprocess
import time
import unittest
from collections.abc import Callable
from typing import Any

import boto3

from common import QUEUES_URL

PATIENCE_S = 90
# What forms, XML and JSON each have to escape, and a character outside the basic plane.
AWKWARD_TEXT = "žluťoučký 🦀 <a b=\"c\">&amp; ]]> 100% + 'x' \\ \t\r\n end"
COUNTS = [
    "ApproximateNumberOfMessages",
    "ApproximateNumberOfMessagesNotVisible",
    "ApproximateNumberOfMessagesDelayed",
]


def new_client(**options: Any) -> Any:
    return boto3.client("sqs", endpoint_url=QUEUES_URL, **options)


SQS = new_client()


def queue_url(name: str) -> str:
    return str(SQS.get_queue_url(QueueName=name)["QueueUrl"])


def queue_exists(name: str) -> bool:
    return any(url.endswith(f"/{name}") for url in SQS.list_queues().get("QueueUrls", []))


def counts(url: str) -> list[int]:
    """How many messages are visible, in flight and delayed."""
    attributes = SQS.get_queue_attributes(QueueUrl=url, AttributeNames=COUNTS)["Attributes"]
    return [int(attributes[name]) for name in COUNTS]


def wait_until(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not holds():
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting until {what}")
        time.sleep(0.1)


def wait_until_empty(name: str) -> None:
    url = queue_url(name)
    wait_until(f"{name} is empty", lambda: counts(url) == [0, 0, 0])


class WithPrograms(unittest.TestCase):
    def start(self, *command: str, **options: Any) -> subprocess.Popen[bytes]:
        """Runs a program until the test ends. It logs to our output."""
        process = subprocess.Popen(command, **options)
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process
