"""A Celery application, for `suite_celery.py` and tests/deploy/compose-test.

Its tasks write what they do to a file in the working directory. As a program, it sends a task
for each line of its input.
"""

import json
import os
import sys
import time
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from celery import Celery

JOURNAL = Path("journal.jsonl")

# boto3 finds the keys in the environment.
app = Celery("celery_app", broker=f"sqs://{urlsplit(os.environ['QUEUES_URL']).netloc}")
app.conf.task_acks_late = True
if "VISIBILITY_TIMEOUT_S" in os.environ:
    timeout_s = int(os.environ["VISIBILITY_TIMEOUT_S"])
    app.conf.broker_transport_options = {"visibility_timeout": timeout_s}


def write(text: str) -> None:
    with JOURNAL.open("a") as journal:
        journal.write(json.dumps({"text": text, "time": time.time()}) + "\n")


@app.task(name="note")
def note(text: str) -> None:
    write(text)


@app.task(name="succeed_at_third_try", bind=True)
def succeed_at_third_try(task: Any) -> None:
    write(f"try {task.request.retries + 1}")
    if task.request.retries < 2:
        raise task.retry(countdown=1)


@app.task(name="work_until_file_exists")
def work_until_file_exists(path: str) -> None:
    write("started")
    while not Path(path).exists():
        time.sleep(0.1)
    write("finished")


if __name__ == "__main__":
    for line in sys.stdin:
        note.delay(line.strip())
