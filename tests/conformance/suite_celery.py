"""Celery, with real workers. Its release decides whether they speak JSON or Query."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from celery_app import JOURNAL, note, succeed_at_third_try, work_until_file_exists
from common import main
from common_sqs import (
    AWKWARD_TEXT,
    WithPrograms,
    counts,
    queue_exists,
    queue_url,
    wait_until,
    wait_until_empty,
)


def entries() -> list[Any]:
    # What follows the last newline is still being written.
    return [json.loads(line) for line in JOURNAL.read_text().split("\n")[:-1]]


def texts() -> list[str]:
    return [entry["text"] for entry in entries()]


class Celery(WithPrograms):
    def setUp(self) -> None:
        JOURNAL.write_text("")

    def start_worker(self, queue: str, **variables: str) -> subprocess.Popen[bytes]:
        """Returns once the queue exists. The first worker of a queue makes it."""
        arguments = ["--app=celery_app", "--quiet", "worker", "--concurrency=1", "--queues", queue]
        worker = self.start(
            sys.executable, "-m", "celery", *arguments, env={**os.environ, **variables}
        )
        wait_until("the worker has made its queue", lambda: queue_exists(queue))
        return worker

    def test_tasks_run_once_each_and_a_countdown_waits(self) -> None:
        self.start_worker("celery")
        sent = [f"{number} {AWKWARD_TEXT}" for number in range(25)]
        for text in sent:
            note.delay(text)
        wait_until_empty("celery")
        self.assertCountEqual(texts(), sent)

        due = time.time() + 3
        note.apply_async(["counted down"], countdown=3)
        wait_until_empty("celery")
        self.assertEqual(texts()[len(sent) :], ["counted down"])
        self.assertGreaterEqual(entries()[-1]["time"], due - 0.1)

    def test_a_task_is_retried(self) -> None:
        self.start_worker("retries")
        succeed_at_third_try.apply_async(queue="retries")
        wait_until("the third try", lambda: "try 3" in texts())
        wait_until_empty("retries")
        self.assertEqual(texts(), ["try 1", "try 2", "try 3"])

    def test_a_fifo_queue_keeps_the_order_of_tasks(self) -> None:
        self.start_worker("ordered.fifo")
        sent = [str(number) for number in range(8)]
        for text in sent:
            note.apply_async([text], queue="ordered.fifo")
        wait_until_empty("ordered.fifo")
        self.assertEqual(texts(), sent)

    def test_another_worker_finishes_the_task_of_a_killed_one(self) -> None:
        worker = self.start_worker("fragile", VISIBILITY_TIMEOUT_S="4")
        work_until_file_exists.apply_async(["go"], queue="fragile")
        wait_until("the task has started", lambda: "started" in texts())
        # Linux kills the child that runs the task with it, as Celery has asked.
        worker.kill()
        worker.wait()
        self.assertEqual(sum(counts(queue_url("fragile"))), 1)

        self.start_worker("fragile", VISIBILITY_TIMEOUT_S="4")
        wait_until("the task has started again", lambda: texts().count("started") > 1)
        Path("go").touch()
        wait_until_empty("fragile")
        self.assertEqual(texts()[:3], ["started", "started", "finished"])


if __name__ == "__main__":
    main(Celery)
