"""Dramatiq with dramatiq-sqs. Its worker runs as threads of this process."""

import time
import unittest
import uuid
from collections.abc import Callable
from typing import Any

import dramatiq
from dramatiq.middleware import Retries
from dramatiq_sqs import SQSBroker

from common import QUEUES_URL, main
from common_sqs import AWKWARD_TEXT, SQS, counts, queue_url, wait_until_empty


class Dramatiq(unittest.TestCase):
    def setUp(self) -> None:
        self.queue = f"jobs-{uuid.uuid4().hex}"
        self.broker = SQSBroker(
            endpoint_url=QUEUES_URL,
            middleware=[Retries(max_retries=2, min_backoff=1000, max_backoff=1000)],
            dead_letter=True,
        )

    def start_worker(self, work: Callable[..., None]) -> Any:
        """Returns the actor that does `work`."""
        actor = dramatiq.actor(work, actor_name="work", queue_name=self.queue, broker=self.broker)
        worker = dramatiq.Worker(self.broker, worker_threads=2)
        worker.start()
        self.addCleanup(worker.stop)
        return actor

    def test_each_message_is_handled_once(self) -> None:
        handled: list[str] = []
        actor = self.start_worker(lambda text: handled.append(text))
        sent = [f"{number} {AWKWARD_TEXT}" for number in range(12)]
        for text in sent:
            actor.send(text)
        wait_until_empty(self.queue)
        self.assertCountEqual(handled, sent)

    def test_a_delay_is_kept(self) -> None:
        times: list[float] = []
        actor = self.start_worker(lambda: times.append(time.time()))
        due = time.time() + 2
        actor.send_with_options(delay=2000)
        wait_until_empty(self.queue)
        (handled_at,) = times
        self.assertGreaterEqual(handled_at, due - 0.1)

    def test_a_failing_message_is_retried_and_becomes_a_dead_letter(self) -> None:
        tries: list[str] = []

        def fail(text: str) -> None:
            tries.append(text)
            raise RuntimeError("this actor always fails")

        self.start_worker(fail).send("poison")
        wait_until_empty(self.queue)
        self.assertEqual(tries, ["poison"] * 3)
        self.assertEqual(counts(queue_url(f"{self.queue}_dlq")), [1, 0, 0])

    def test_a_consumer_that_closes_frees_what_it_has_not_read(self) -> None:
        actor = dramatiq.actor(print, queue_name=self.queue, broker=self.broker)
        for number in range(3):
            actor.send(number)
        url = queue_url(self.queue)

        # It receives for twelve hours.
        consumer = self.broker.consume(self.queue, prefetch=3)
        consumer.ack(next(consumer))
        self.assertEqual(counts(url), [0, 2, 0])
        consumer.close()
        self.assertEqual(
            len(SQS.receive_message(QueueUrl=url, MaxNumberOfMessages=3)["Messages"]), 2
        )


if __name__ == "__main__":
    main(Dramatiq)
