"""Prints requests that botocore has signed, one on each line, for `sigv4.rs`. It sends nothing.

With botocore installed:  python3 sigv4_vectors.py > sigv4_vectors.jsonl
"""

import json
from collections.abc import Mapping, Sequence
from datetime import datetime
from unittest.mock import patch
from urllib.parse import urlsplit

from botocore.auth import SigV4Auth, SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

NOON = datetime(2026, 1, 31, 12)
NODE = "http://127.0.0.1:8888"
QUEUE = f"{NODE}/000000000000/jobs"
JSON = [("Content-Type", "application/x-amz-json-1.0"), ("X-Amz-Target", "AmazonSQS.SendMessage")]
FORM = [("Content-Type", "application/x-www-form-urlencoded; charset=utf-8")]
AWKWARD = {"Action": "SendMessage", "MessageBody": "a b+c/d=e&f~g*h%20 é 😀", "Empty": ""}


def sign(
    name: str,
    method: str,
    url: str,
    *,
    headers: Sequence[tuple[str, str]] = (),
    query: Mapping[str, str] | Sequence[tuple[str, str]] = (),
    body: str = "",
    session_token: str | None = None,
    expires_s: int | None = None,
) -> None:
    request = AWSRequest(method, url, data=body.encode(), params=query)
    for header, value in headers:
        request.headers.add_header(header, value)

    keys = Credentials("QKEY0123456789ABCDEF", "a/secret+key", session_token)
    if expires_s is None:
        signer = SigV4Auth(keys, "sqs", "eu-west-1")
    else:
        signer = SigV4QueryAuth(keys, "sqs", "eu-west-1", expires_s)
    with patch("botocore.auth.get_current_datetime", return_value=NOON):
        signer.add_auth(request)

    sent = urlsplit(request.prepare().url)
    vector = {
        "name": name,
        "method": method,
        "target": (sent.path or "/") + (f"?{sent.query}" if sent.query else ""),
        "headers": [("Host", sent.netloc), *request.headers.items()],
        "body": body,
    }
    print(json.dumps(vector))


sign("json", "POST", NODE, headers=JSON, body='{"QueueUrl": "jobs", "MessageBody": "é"}')
sign("form", "POST", QUEUE, headers=FORM, body="Action=SendMessage&MessageBody=a+b")
sign("query", "GET", QUEUE, query=AWKWARD)
sign("order of a query", "GET", NODE, query=[("a.1", "x"), ("a", "2"), ("a", "10"), ("B", "y")])
sign("name without a value", "GET", f"{NODE}/?flag&Action=ListQueues")
sign("escaped path", "GET", f"{NODE}/a%20b/c:d@e/~f.fifo")
sign("doubled and final slashes", "GET", f"{NODE}//000000000000//jobs/")
sign("host without a port", "GET", "https://queues.example.com/")
sign("host of IPv6", "GET", "http://[::1]:8888/")
sign("spaces in a header", "GET", NODE, headers=[("X-Note", ' a   b\t"c  d" ')])
sign("repeated header", "GET", NODE, headers=[("X-Note", "z"), ("X-Note", "a")])
sign("unsigned header", "GET", NODE, headers=[("User-Agent", "anything")])
sign("date header", "GET", NODE, headers=[("Date", "to be set")])
sign("session token", "GET", NODE, session_token="to/ken==")
sign("presigned", "GET", QUEUE, query=AWKWARD, expires_s=60)
sign("presigned for a week", "GET", NODE, session_token="to/ken==", expires_s=604800)
sign("presigned with headers", "POST", NODE, headers=JSON, expires_s=60)
