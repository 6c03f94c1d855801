"""Load on the Compose project: REST clients that keep a ledger, and Celery."""

import itertools
import json
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from stack import Client, Reply, Stack
from support import PATIENCE_S, ROOT, require, run, wait_until

LOAD = "/v2/queues/load"
PRODUCERS = 6
CONFORMANCE = ROOT / "tests/conformance"


class Ledger:
    """Load, and what became of each message. A message's body is its number."""

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.lock = threading.Lock()
        self.numbers = itertools.count()
        self.acknowledged: set[int] = set()
        self.refused: set[int] = set()
        self.deleted: set[int] = set()
        self.perhaps_deleted: set[int] = set()
        self.ids: defaultdict[int, set[str]] = defaultdict(set)
        self.errors: Counter[str] = Counter()
        self.slowest_s = 0.0

    def call(self, client: Client, kind: str, method: str, path: str, body: object = None) -> Reply:
        start = time.monotonic()
        reply = client.call(method, path, body)
        with self.lock:
            self.slowest_s = max(self.slowest_s, time.monotonic() - start)
            if reply.status not in (201, 204):
                self.errors[f"{kind} {reply.status}"] += 1
        if reply.status >= 500:
            is_documented = reply.status == 503 and "may_have_happened" in reply.body
            require(is_documented and reply.retry_after, f"a {kind} got {reply}")
        return reply

    def produce(self, client: Client) -> None:
        number = next(self.numbers)
        reply = self.call(
            client, "post", "POST", f"{LOAD}/messages", {"messages": [{"body": number}]}
        )
        if reply.status == 201:
            self.acknowledged.add(number)
        elif reply.body and reply.body.get("may_have_happened") is False:
            self.refused.add(number)

    def consume(self, client: Client) -> None:
        reply = self.call(client, "claim", "POST", f"{LOAD}/claims?limit=2", {"ttl": 600})
        for message in reply.body["messages"] if reply.status == 201 else []:
            self.ids[message["body"]].add(message["id"])
            is_deleted = self.call(client, "delete", "DELETE", message["href"]).status == 204
            (self.deleted if is_deleted else self.perhaps_deleted).add(message["body"])

    @contextmanager
    def load(self) -> Iterator[None]:
        """There is one consumer, so that a backlog builds up."""
        self.errors.clear()
        self.slowest_s = 0
        stop = threading.Event()
        deadline = time.monotonic() + 5 * PATIENCE_S

        def repeat(action: Callable[[Client], None]) -> None:
            with closing(self.stack.client()) as client:
                while not stop.wait(0.05) and time.monotonic() < deadline:
                    action(client)

        with ThreadPoolExecutor(PRODUCERS + 1) as pool:
            workers = [
                pool.submit(repeat, action)
                for action in [self.consume, *[self.produce] * PRODUCERS]
            ]
            try:
                self.progress()
                yield
                self.stack.leader()
                self.progress()
            finally:
                stop.set()

        for worker in workers:
            worker.result()
        self.audit()

    def progress(self) -> None:
        posts = len(self.acknowledged) + 100
        deletes = len(self.deleted) + 10
        wait_until(
            "posts and deletes succeed",
            lambda: len(self.acknowledged) > posts and len(self.deleted) > deletes,
        )

    def audit(self) -> None:
        stored: set[int] = set()
        marker = ""
        while True:
            page = self.stack.call(
                "GET", f"{LOAD}/messages?echo=true&include_claimed=true&limit=20&marker={marker}"
            )
            require(page.status == 200, f"cannot list the messages: {page}")
            if not page.body["messages"]:
                break
            for message in page.body["messages"]:
                stored.add(message["body"])
                self.ids[message["body"]].add(marker := message["id"])

        for problem, numbers in {
            "acknowledged and lost": self.acknowledged
            - stored
            - self.deleted
            - self.perhaps_deleted,
            "deleted and back again": self.deleted & stored,
            "refused and yet stored": self.refused & self.ids.keys(),
            "stored twice": {number for number, ids in self.ids.items() if len(ids) > 1},
        }.items():
            require(
                not numbers,
                f"{len(numbers)} messages were {problem}, such as {sorted(numbers)[:5]}",
            )
        print(
            f"  {len(self.acknowledged)} acknowledged so far, {len(stored)} stored;",
            f"slowest answer {self.slowest_s:.1f} s; errors {dict(self.errors) or 'none'}",
        )


class Celery:
    """A worker and a producer of tests/conformance/celery_app.py, with Compose's first keys."""

    def __init__(self, stack: Stack, clean_up: ExitStack) -> None:
        self.clean_up = clean_up
        self.python = run(sys.executable, "-B", CONFORMANCE / "environments.py", "aws")
        self.home = Path(clean_up.enter_context(tempfile.TemporaryDirectory()))
        self.journal = self.home / "journal.jsonl"
        self.journal.touch()
        self.sent: set[str] = set()

        # Nothing is inherited, so that nothing can point Celery at AWS.
        self.variables = stack.read_sqs_keys() | {
            "HOME": str(self.home),
            "PYTHONPATH": str(CONFORMANCE),
            "PYTHONDONTWRITEBYTECODE": "1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "QUEUES_URL": f"http://127.0.0.1:{stack.port}",
            # What a receive took comes back after this, if its answer died with the node.
            "VISIBILITY_TIMEOUT_S": "10",
        }
        self.worker = self.start("celery", "--app=celery_app", "--quiet", "worker")
        self.producer = self.start("celery_app")

    def start(self, *module_and_arguments: str) -> subprocess.Popen[bytes]:
        command = [self.python, "-m", *module_and_arguments]
        process = subprocess.Popen(
            command, cwd=self.home, env=self.variables, stdin=subprocess.PIPE
        )
        self.clean_up.enter_context(process)
        self.clean_up.callback(process.kill)
        return process

    def send(self, count: int) -> None:
        """Returns at once. The producer sends the tasks one after another."""
        texts = [str(len(self.sent) + number) for number in range(count)]
        self.sent.update(texts)
        assert self.producer.stdin
        self.producer.stdin.write("".join(f"{text}\n" for text in texts).encode())
        self.producer.stdin.flush()

    def finished(self) -> list[str]:
        """A task that ran twice is here twice."""
        require(self.worker.poll() is None, "the worker has exited")
        require(self.producer.poll() is None, "the producer has exited")
        # What follows the last newline is still being written.
        return [json.loads(line)["text"] for line in self.journal.read_text().split("\n")[:-1]]

    def wait_until_all_finish(self) -> None:
        wait_until("every task has run", lambda: set(self.finished()) == self.sent)
