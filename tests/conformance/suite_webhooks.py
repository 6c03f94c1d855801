"""Signed webhooks, checked with the library of Standard Webhooks."""

import base64
import json
import queue
import secrets
import threading
import unittest
import urllib.request
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from standardwebhooks import Webhook, WebhookVerificationError

from common import QUEUES_URL, bodies, main, posts

WAIT_S = 60

Request = tuple[bytes, dict[str, str]]


def new_secret(size: int = 32) -> str:
    return "whsec_" + base64.b64encode(secrets.token_bytes(size)).decode()


def call(method: str, path: str, body: dict[str, Any]) -> Any:
    headers = {"Client-ID": str(uuid.uuid4()), "Content-Type": "application/json"}
    request = urllib.request.Request(
        QUEUES_URL + path, json.dumps(body).encode(), headers, method=method
    )
    with urllib.request.urlopen(request, timeout=WAIT_S) as reply:
        return json.loads(reply.read() or "null")


class Signatures(unittest.TestCase):
    def setUp(self) -> None:
        self.path = f"/v2/queues/{uuid.uuid4().hex}"
        received = self.received = queue.Queue[Request]()
        statuses = self.statuses = list[int]()

        class Receiver(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                body = self.rfile.read(int(self.headers["Content-Length"]))
                self.send_response(statuses.pop() if statuses else 204)
                self.end_headers()
                received.put((body, dict(self.headers)))

        server = ThreadingHTTPServer(("127.0.0.1", 0), Receiver)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        self.addCleanup(server.shutdown)
        self.url = f"http://127.0.0.1:{server.server_port}/"

    def subscribe(self, **options: str) -> str:
        body = {"subscriber": self.url, "options": options}
        made = call("POST", f"{self.path}/subscriptions", body)
        return f"{self.path}/subscriptions/{made['subscription_id']}"

    def notify(self, messages: list[dict[str, Any]]) -> Request:
        call("POST", f"{self.path}/messages", {"messages": messages})
        return self.received.get(timeout=WAIT_S)

    def test_a_signature_holds_for_its_own_body_and_secret(self) -> None:
        secret = new_secret()
        self.subscribe(secret=secret)
        body, headers = self.notify(posts(1))
        self.assertEqual(Webhook(secret).verify(body, headers)["body"], bodies(1)[0])
        with self.assertRaises(WebhookVerificationError):
            Webhook(secret).verify(body + b" ", headers)
        with self.assertRaises(WebhookVerificationError):
            Webhook(new_secret()).verify(body, headers)

    def test_a_retry_is_signed_and_has_the_same_id(self) -> None:
        secret = new_secret(24)
        self.subscribe(secret=secret)
        self.statuses.append(500)
        _, first_headers = self.notify(posts(1))
        body, headers = self.received.get(timeout=WAIT_S)
        Webhook(secret).verify(body, headers)
        self.assertEqual(headers["webhook-id"], first_headers["webhook-id"])

    def test_a_long_filled_in_template_is_signed_whole(self) -> None:
        secret = new_secret(64)
        self.subscribe(secret=secret, post_data='["$zaqar_message$", "$zaqar_message$"]')
        text = "x" * 200_000
        both = Webhook(secret).verify(*self.notify([{"body": text}]))
        self.assertEqual([one["body"] for one in both], [text, text])

    def test_a_secret_can_be_replaced(self) -> None:
        path = self.subscribe(secret=new_secret())
        secret = new_secret().rstrip("=")
        call("PATCH", path, {"options": {"secret": secret}})
        Webhook(secret).verify(*self.notify(posts(1)))


if __name__ == "__main__":
    main(Signatures)
