"""boto3, through all 23 actions. The argument is the protocol that its release should speak."""

import hashlib
import json
import sys
import time
import unittest
import urllib.request
import uuid
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError

from common import QUEUES_URL, main
from common_sqs import AWKWARD_TEXT, SQS, counts, new_client, wait_until

CONTENT_TYPES = {"json": "application/x-amz-json-1.0", "query": "text/xml"}
MEBIBYTE = 1024 * 1024


def new_queue(suffix: str = "", **attributes: str) -> str:
    attributes = {"VisibilityTimeout": "600", **attributes}
    return str(
        SQS.create_queue(QueueName=uuid.uuid4().hex + suffix, Attributes=attributes)["QueueUrl"]
    )


def attribute(url: str, name: str) -> Any:
    reply = SQS.get_queue_attributes(QueueUrl=url, AttributeNames=[name])
    return reply.get("Attributes", {}).get(name)


def receive(url: str, **options: Any) -> list[Any]:
    reply = SQS.receive_message(QueueUrl=url, MaxNumberOfMessages=10, **options)
    return list(reply.get("Messages", []))


def bodies(messages: list[Any]) -> list[str]:
    return [message["Body"] for message in messages]


def handles(messages: list[Any], **fields: object) -> list[dict[str, object]]:
    return [
        {"Id": str(number), "ReceiptHandle": message["ReceiptHandle"], **fields}
        for number, message in enumerate(messages)
    ]


class Queues(unittest.TestCase):
    def test_the_expected_protocol_is_spoken(self) -> None:
        metadata = SQS.list_queues()["ResponseMetadata"]
        self.assertIn(CONTENT_TYPES[sys.argv[1]], metadata["HTTPHeaders"]["content-type"])
        self.assertEqual(metadata["RequestId"], metadata["HTTPHeaders"]["x-amzn-requestid"])

    def test_queues_are_created_paged_and_deleted(self) -> None:
        urls = [SQS.create_queue(QueueName=f"paged-{letter}")["QueueUrl"] for letter in "abc"]
        self.assertRegex(urls[0], rf"^{QUEUES_URL}/\d{{12}}/paged-a$")
        self.assertEqual(SQS.get_queue_url(QueueName="paged-b")["QueueUrl"], urls[1])

        pages = SQS.get_paginator("list_queues").paginate(
            QueueNamePrefix="paged-", PaginationConfig={"PageSize": 2}
        )
        self.assertEqual([page["QueueUrls"] for page in pages], [urls[:2], urls[2:]])

        SQS.delete_queue(QueueUrl=urls[0])
        self.assertEqual(SQS.list_queues(QueueNamePrefix="paged-")["QueueUrls"], urls[1:])

    def test_attributes_and_tags_read_back(self) -> None:
        url = SQS.create_queue(QueueName="tagged", tags={"team": "a & b", "old": "1"})["QueueUrl"]
        SQS.set_queue_attributes(QueueUrl=url, Attributes={"DelaySeconds": "7"})
        SQS.tag_queue(QueueUrl=url, Tags={"empty": ""})
        SQS.untag_queue(QueueUrl=url, TagKeys=["old"])

        self.assertEqual(attribute(url, "DelaySeconds"), "7")
        self.assertEqual(attribute(url, "MessageRetentionPeriod"), "345600")
        self.assertEqual(SQS.list_queue_tags(QueueUrl=url)["Tags"], {"team": "a & b", "empty": ""})

    def test_permissions_edit_the_policy(self) -> None:
        url = new_queue()
        SQS.add_permission(
            QueueUrl=url, Label="senders", AWSAccountIds=["111122223333"], Actions=["SendMessage"]
        )
        (statement,) = json.loads(attribute(url, "Policy"))["Statement"]
        self.assertEqual(statement["Sid"], "senders")

        SQS.remove_permission(QueueUrl=url, Label="senders")
        self.assertNotIn("senders", attribute(url, "Policy") or "")

    def test_errors_have_their_classes_and_codes(self) -> None:
        url = new_queue()
        with self.assertRaises(SQS.exceptions.QueueDoesNotExist) as caught:
            SQS.get_queue_url(QueueName="missing")
        code = caught.exception.response["Error"]["Code"]
        self.assertEqual(code, "AWS.SimpleQueueService.NonExistentQueue")

        with self.assertRaises(SQS.exceptions.QueueNameExists):
            SQS.create_queue(QueueName=url.split("/")[-1], Attributes={"VisibilityTimeout": "1"})
        with self.assertRaises(SQS.exceptions.ReceiptHandleIsInvalid):
            SQS.delete_message(QueueUrl=url, ReceiptHandle="<forged>")
        with self.assertRaises(SQS.exceptions.InvalidMessageContents):
            SQS.send_message(QueueUrl=url, MessageBody="\x00")
        with self.assertRaises(SQS.exceptions.BatchEntryIdsNotDistinct):
            SQS.send_message_batch(QueueUrl=url, Entries=[{"Id": "a", "MessageBody": "b"}] * 2)

    def test_a_purge_empties_the_queue_once_a_minute(self) -> None:
        url = new_queue()
        SQS.send_message(QueueUrl=url, MessageBody="later", DelaySeconds=900)
        self.assertEqual(counts(url), [0, 0, 1])

        SQS.purge_queue(QueueUrl=url)
        self.assertEqual(counts(url), [0, 0, 0])
        with self.assertRaises(SQS.exceptions.PurgeQueueInProgress):
            SQS.purge_queue(QueueUrl=url)


class Messages(unittest.TestCase):
    def test_a_body_and_its_attributes_come_back_unchanged(self) -> None:
        url = new_queue()
        attributes = {
            "text": {"DataType": "String", "StringValue": AWKWARD_TEXT},
            "count": {"DataType": "Number.java.lang.Long", "StringValue": "9007199254740993"},
            "bytes": {"DataType": "Binary", "BinaryValue": bytes(range(256))},
        }
        sent = SQS.send_message(
            QueueUrl=url, MessageBody=AWKWARD_TEXT, MessageAttributes=attributes
        )
        self.assertEqual(sent["MD5OfMessageBody"], hashlib.md5(AWKWARD_TEXT.encode()).hexdigest())

        (message,) = receive(url, MessageAttributeNames=["All"], AttributeNames=["All"])
        self.assertEqual(message["Body"], AWKWARD_TEXT)
        self.assertEqual(message["MessageAttributes"], attributes)
        self.assertEqual(message["MD5OfMessageAttributes"], sent["MD5OfMessageAttributes"])
        self.assertEqual(message["MessageId"], str(uuid.UUID(sent["MessageId"])))
        self.assertEqual(message["Attributes"]["ApproximateReceiveCount"], "1")

        SQS.delete_message(QueueUrl=url, ReceiptHandle=message["ReceiptHandle"])
        self.assertEqual(counts(url), [0, 0, 0])

    def test_a_mebibyte_fits_however_it_is_escaped(self) -> None:
        url = new_queue()
        body = "é" * (MEBIBYTE // 2)
        SQS.send_message(QueueUrl=url, MessageBody=body)
        self.assertTrue(bodies(receive(url)) == [body])

        with self.assertRaises(ClientError) as caught:
            SQS.send_message(QueueUrl=url, MessageBody=body + "!")
        self.assertEqual(caught.exception.response["Error"]["Code"], "InvalidParameterValue")

    def test_batches_fail_entry_by_entry(self) -> None:
        url = new_queue()
        entries = [{"Id": f"m{number}", "MessageBody": str(number)} for number in range(9)]
        late = {"Id": "late", "MessageBody": "late", "DelaySeconds": 901}
        sent = SQS.send_message_batch(QueueUrl=url, Entries=[*entries, late])
        self.assertEqual(len(sent["Successful"]), 9)
        (failure,) = sent["Failed"]
        self.assertEqual((failure["Id"], failure["SenderFault"]), ("late", True))

        messages = receive(url)
        SQS.change_message_visibility_batch(
            QueueUrl=url, Entries=handles(messages[:2], VisibilityTimeout=0)
        )
        SQS.delete_message_batch(QueueUrl=url, Entries=handles(messages[2:5]))
        self.assertEqual(counts(url), [2, 4, 0])

    def test_a_long_poll_ends_with_a_send_or_with_its_time(self) -> None:
        url = new_queue()
        started = time.monotonic()
        self.assertNotIn("Messages", SQS.receive_message(QueueUrl=url, WaitTimeSeconds=1))
        self.assertGreater(time.monotonic() - started, 0.9)

        with ThreadPoolExecutor() as pool:
            poll = pool.submit(receive, url, WaitTimeSeconds=20)
            time.sleep(0.3)
            SQS.send_message(QueueUrl=url, MessageBody="awaited")
            self.assertEqual(bodies(poll.result()), ["awaited"])

    def test_a_fifo_queue_keeps_order_and_drops_duplicates(self) -> None:
        url = new_queue(".fifo", FifoQueue="true", ContentBasedDeduplication="true")
        for body in "abac":
            SQS.send_message(QueueUrl=url, MessageBody=body, MessageGroupId="g")

        (first,) = SQS.receive_message(QueueUrl=url)["Messages"]
        self.assertEqual(receive(url), [])
        SQS.change_message_visibility(
            QueueUrl=url, ReceiptHandle=first["ReceiptHandle"], VisibilityTimeout=0
        )
        self.assertEqual(bodies(receive(url)), ["a", "b", "c"])

    def test_a_dead_letter_is_moved_back(self) -> None:
        dead = new_queue()
        dead_arn = attribute(dead, "QueueArn")
        policy = {"deadLetterTargetArn": dead_arn, "maxReceiveCount": 1}
        url = new_queue(RedrivePolicy=json.dumps(policy))
        self.assertEqual(SQS.list_dead_letter_source_queues(QueueUrl=dead)["queueUrls"], [url])

        SQS.send_message(QueueUrl=url, MessageBody="poison")
        self.assertEqual(bodies(receive(url, VisibilityTimeout=0)), ["poison"])
        self.assertEqual(receive(url), [])
        self.assertEqual(counts(dead), [1, 0, 0])

        def task() -> Any:
            return SQS.list_message_move_tasks(SourceArn=dead_arn)["Results"][0]

        handle = SQS.start_message_move_task(SourceArn=dead_arn)["TaskHandle"]
        wait_until("the move is over", lambda: task()["Status"] == "COMPLETED")
        self.assertEqual(task()["ApproximateNumberOfMessagesMoved"], 1)
        self.assertEqual(bodies(receive(url)), ["poison"])
        with self.assertRaises(SQS.exceptions.ResourceNotFoundException):
            SQS.cancel_message_move_task(TaskHandle=handle)

    def test_the_resource_interface_works(self) -> None:
        queue = boto3.resource("sqs", endpoint_url=QUEUES_URL).Queue(new_queue())
        queue.send_message(MessageBody="hello")
        (message,) = queue.receive_messages()
        self.assertEqual(message.body, "hello")
        message.delete()
        self.assertEqual(counts(queue.url), [0, 0, 0])


class Signatures(unittest.TestCase):
    def test_wrong_keys_are_refused(self) -> None:
        ours = boto3.Session().get_credentials()
        for key, secret, code in [
            (ours.access_key, "wrong", "SignatureDoesNotMatch"),
            ("unknown", ours.secret_key, "InvalidClientTokenId"),
        ]:
            with self.assertRaises(ClientError) as caught:
                new_client(aws_access_key_id=key, aws_secret_access_key=secret).list_queues()
            self.assertEqual(caught.exception.response["Error"]["Code"], code)

    def test_the_region_is_given_back(self) -> None:
        url = new_queue()
        account, name = url.split("/")[-2:]
        elsewhere = new_client(region_name="eu-north-1")
        reply = elsewhere.get_queue_attributes(QueueUrl=url, AttributeNames=["QueueArn"])
        arn = reply["Attributes"]["QueueArn"]
        self.assertEqual(arn, f"arn:aws:sqs:eu-north-1:{account}:{name}")


class PresignedUrls(unittest.TestCase):
    """Only for Query: a URL cannot hold a request in JSON."""

    def test_a_presigned_url_sends_its_message(self) -> None:
        url = new_queue()
        presigned = new_client(config=Config(signature_version="v4")).generate_presigned_url(
            "send_message", {"QueueUrl": url, "MessageBody": AWKWARD_TEXT}, HttpMethod="GET"
        )
        urllib.request.urlopen(presigned, timeout=60).close()
        self.assertEqual(bodies(receive(url)), [AWKWARD_TEXT])


if __name__ == "__main__":
    main(Queues, Messages, Signatures, *([PresignedUrls] if sys.argv[1] == "query" else []))
