"""The `aws sqs` command. Each call takes a second to start, so the tests are few."""

import json
import subprocess
import sys
import unittest
from pathlib import Path
from typing import Any

from common import QUEUES_URL, main
from common_sqs import AWKWARD_TEXT, SQS, counts

AWS = Path(sys.executable).with_name("aws")


class Command(unittest.TestCase):
    def call(self, action: str, **options: str) -> subprocess.CompletedProcess[str]:
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
        # For SQS, version 1 ignores AWS_ENDPOINT_URL.
        command = [sys.executable, str(AWS), "--endpoint-url", QUEUES_URL, "sqs", action, *flags]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    def show(self, action: str, **options: str) -> Any:
        result = self.call(action, **options)
        self.assertEqual(result.returncode, 0, result.stderr)
        return json.loads(result.stdout or "null")

    def test_a_message_is_sent_received_and_deleted(self) -> None:
        url = self.show(
            "create-queue",
            queue_name="jobs.fifo",
            attributes="FifoQueue=true,VisibilityTimeout=600",
        )["QueueUrl"]
        sent = self.show(
            "send-message",
            queue_url=url,
            message_body=AWKWARD_TEXT,
            message_group_id="g",
            message_deduplication_id="1",
            message_attributes="timestamp={DataType=Number,StringValue=1493147359900}",
        )
        self.assertEqual(sent["MD5OfMessageAttributes"], "235c5c510d26fb653d073faed50ae77c")

        (message,) = self.show("receive-message", queue_url=url, attribute_names="All")["Messages"]
        self.assertEqual(message["Body"], AWKWARD_TEXT)
        self.assertEqual(message["Attributes"]["SequenceNumber"], sent["SequenceNumber"])

        self.show("delete-message", queue_url=url, receipt_handle=message["ReceiptHandle"])
        self.assertEqual(counts(url), [0, 0, 0])
        # Scripts rely on an empty receive printing nothing.
        self.assertIsNone(self.show("receive-message", queue_url=url))

    def test_a_listing_follows_its_pages(self) -> None:
        urls = [SQS.create_queue(QueueName=f"paged-{letter}")["QueueUrl"] for letter in "abc"]
        listed = self.show("list-queues", queue_name_prefix="paged-", page_size="1")
        self.assertEqual(listed["QueueUrls"], urls)

    def test_an_error_is_named(self) -> None:
        result = self.call("get-queue-url", queue_name="missing")
        self.assertNotEqual(result.returncode, 0)
        self.assertIn("(AWS.SimpleQueueService.NonExistentQueue)", result.stderr)


if __name__ == "__main__":
    main(Command)
