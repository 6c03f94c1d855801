"""What HAProxy itself answers, to each kind of client, when it loses a node or has none."""

import http.client
import json
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass
from xml.etree import ElementTree

from stack import NODES, Stack
from support import PATIENCE_S, ROOT, require, run, wait_until


@dataclass
class Dialect:
    """A request, and the type of its errors. No node gets as far as checking its signature."""

    path: str
    headers: dict[str, str]
    media_type: str

    def send(self, connection: http.client.HTTPConnection) -> None:
        connection.request("POST", self.path, "{}", self.headers)

    def may_have_happened(self, connection: http.client.HTTPConnection) -> bool:
        response = connection.getresponse()
        text = response.read().decode()
        head = (response.status, response.headers["Retry-After"], response.headers["Content-Type"])
        require(head == (503, "1", self.media_type), f"the balancer answered {head}: {text}")

        if self.media_type == "application/json":
            verdict: bool = json.loads(text)["may_have_happened"]
            return verdict
        if self.media_type == "text/xml":
            error = ElementTree.fromstring(text)
            code = error.findtext("Error/Code")
            message = error.findtext("Error/Message", "")
        else:
            code = json.loads(text)["__type"].rpartition("#")[2]
            message = json.loads(text)["message"]
        require(code == "ServiceUnavailable", f"SQS has no such error: {text}")
        return "nothing was changed" not in message


SIGNED = {"Authorization": "AWS4-HMAC-SHA256 Credential=any, Signature=any"}
DIALECTS = [
    Dialect("/v2/queues/lost/messages", {}, "application/json"),
    Dialect("/", SIGNED, "text/xml"),
    Dialect("/?X-Amz-Algorithm=AWS4-HMAC-SHA256", {}, "text/xml"),
    Dialect("/", SIGNED | {"X-Amz-Target": "AmazonSQS.SendMessage"}, "application/x-amz-json-1.0"),
]


def start_sdk(stack: Stack, environment: str, clean_up: ExitStack) -> subprocess.Popen[str]:
    """Returns once sdk_send.py is ready to send."""
    python = run(sys.executable, "-B", ROOT / "tests/conformance/environments.py", environment)
    # Nothing is inherited, so that nothing can point it at AWS.
    variables = {"HOME": str(stack.work), "AWS_EC2_METADATA_DISABLED": "true"}
    process = subprocess.Popen(
        [python, ROOT / "tests/deploy/sdk_send.py", f"http://127.0.0.1:{stack.port}"],
        env=variables | stack.read_sqs_keys(),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    clean_up.enter_context(process)
    clean_up.callback(process.kill)
    require(process.stdout and process.stdout.readline(), f"{environment} cannot make a queue")
    return process


def check_errors(stack: Stack) -> None:
    nodes = [stack.container(node) for node in NODES]
    with ExitStack() as clean_up:

        def connect(earlier_requests: int = 0) -> http.client.HTTPConnection:
            connection = http.client.HTTPConnection("127.0.0.1", stack.port, timeout=PATIENCE_S)
            clean_up.enter_context(closing(connection))
            for _ in range(earlier_requests):
                connection.request("GET", "/healthz")
                connection.getresponse().read()
            return connection

        def answers_for_itself() -> bool:
            with closing(connect()) as connection:
                connection.request("GET", "/healthz")
                return connection.getresponse().status == 503

        # The first speaks JSON, and the second Query.
        sdks = [start_sdk(stack, environment, clean_up) for environment in ("aws", "aws-query")]
        # HAProxy treats a kept-alive connection differently from a new one.
        calls = [(dialect, connect(earlier)) for dialect in DIALECTS for earlier in (0, 20)]
        run("docker", "kill", "--signal", "STOP", *nodes)
        for dialect, connection in calls:
            dialect.send(connection)
        for sdk in sdks:
            print(file=sdk.stdin, flush=True)
        time.sleep(0.5)
        run("docker", "kill", *nodes)
        for dialect, connection in calls:
            require(dialect.may_have_happened(connection), f"{dialect}: a node had the request")

        wait_until("the balancer has no node", answers_for_itself)
        for dialect in DIALECTS:
            dialect.send(connection := connect())
            require(not dialect.may_have_happened(connection), f"{dialect}: no node had it")

        run("docker", "start", *nodes)
        for sdk in sdks:
            retries, _ = sdk.communicate(timeout=PATIENCE_S)
            require(sdk.returncode == 0 and int(retries) > 0, "an SDK did not retry")
    stack.leader()
