"""schemathesis on the node's own OpenAPI document: no 5xx, and no reply outside the schema."""

import itertools
import json
import os
import uuid
import zlib
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import requests
import schemathesis
from schemathesis.cli import schemathesis as command_line

from common import QUEUES_URL, finish, posts

# Adding a node or a subscription makes the server dial a generated address. Removing a node or
# moving the leader would disturb the other suites, and a backup is no JSON. The routes under
# a project are those of v2 again.
LEFT_OUT_PATHS = "^/admin/(cluster/|backup|projects/)|/subscriptions"
CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
]
EXAMPLES_PER_OPERATION = 10
LIVE_ONE_IN = 4
LIVE_PROJECT = "schemathesis"
REPORT = Path("junit.xml")

live_serials = itertools.count()
session = requests.Session()
session.headers.update({"Client-ID": str(uuid.uuid4()), "X-Project-Id": LIVE_PROJECT})

schemathesis.serializer.alias("application/openstack-messaging-v2.0-json-patch", "application/json")


@schemathesis.deserializer("application/json-home")
def read_home_document(context: Any, response: Any) -> Any:
    return json.loads(response.content)


@schemathesis.hook
def before_call(context: Any, case: Any, kwargs: Any) -> None:
    """Aims some cases at a queue with messages and a claim.

    Generated ids alone would get only 404s and empty pages.
    """
    variables = case.path_parameters or {}
    digest = zlib.crc32(
        ascii((case.method, case.path, variables, case.query, case.headers, case.body)).encode()
    )
    if "queue_name" not in variables or digest % LIVE_ONE_IN:
        return

    name = f"live-{next(live_serials)}"
    queue = f"{QUEUES_URL}/v2/queues/{name}"
    session.post(f"{queue}/messages", json={"messages": posts(3)}, timeout=60).raise_for_status()

    (message,) = session.post(f"{queue}/claims?limit=1", timeout=60).json()["messages"]
    live = {
        "project_id": LIVE_PROJECT,
        "queue_name": name,
        "message_id": message["id"],
        "claim_id": message["href"].rpartition("=")[2],
    }
    case.path_parameters = {key: live.get(key, value) for key, value in variables.items()}
    case.headers["X-Project-Id"] = LIVE_PROJECT
    if case.query and "ids" in case.query:
        case.query["ids"] = message["id"]


def main() -> None:
    # The bound is a number of cases and not a time, so that a slow machine runs the same ones.
    options = {
        "--checks": ",".join(CHECKS),
        "--exclude-path-regex": LEFT_OUT_PATHS,
        "--seed": os.environ.get("SEED", "1"),
        "--max-examples": EXAMPLES_PER_OPERATION,
        "--generation-database": "none",
        "--suppress-health-check": "all",
        "--request-timeout": 60,
        "--max-redirects": 0,
        "--report-junit-path": REPORT,
    }
    status: object = None
    try:
        flags = [f"{name}={value}" for name, value in options.items()]
        command_line(["run", f"{QUEUES_URL}/openapi.json", "--no-color", *flags])
    except SystemExit as end:
        status = end.code

    # There is one for each operation, and one for all sequences of operations.
    cases = list(ElementTree.parse(REPORT).iter("testcase"))
    failed = sum(
        any(child.tag in ("failure", "error", "skipped") for child in case) for case in cases
    )
    finish(len(cases) - failed, failed or int(bool(status)))


if __name__ == "__main__":
    main()
