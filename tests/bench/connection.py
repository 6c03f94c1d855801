"""HTTP on a bare socket, so that sending and receiving are separate steps, and cheap to time."""

import json
import socket
import uuid
from http.client import HTTPException
from typing import Any, Self

CLIENT_ID = uuid.uuid4()


class Connection:
    def __init__(self, port: int, token: str | None = None) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=120)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.headers = f"Host: 127.0.0.1:{port}\r\nClient-ID: {CLIENT_ID}\r\n"
        self.headers += f"X-Auth-Token: {token}\r\n" if token else ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()

    def encode(self, method: str, path: str, body: object = None) -> bytes:
        text = "" if body is None else json.dumps(body)
        head = f"{method} {path} HTTP/1.1\r\n{self.headers}Content-Length: {len(text)}\r\n\r\n"
        return (head + text).encode()

    def send(self, method: str, path: str, body: object = None) -> None:
        self.socket.sendall(self.encode(method, path, body))

    def receive(self) -> bytes:
        """The body of a successful reply."""
        data = self._read()
        while b"\r\n\r\n" not in data:
            data += self._read()
        head, _, body = data.partition(b"\r\n\r\n")
        if b"transfer-encoding:" in (head := head.lower()):
            raise HTTPException("a reply has no Content-Length")
        length = int(head.partition(b"\r\ncontent-length:")[2].partition(b"\r\n")[0] or 0)
        while len(body) < length:
            body += self._read()
        if not head.startswith(b"http/1.1 2"):
            raise HTTPException(f"a request got {head[9:12].decode()} {body.decode()}")
        return body

    def call(self, method: str, path: str, body: object = None) -> Any:
        self.send(method, path, body)
        reply = self.receive()
        return json.loads(reply) if reply else None

    def _read(self) -> bytes:
        if not (data := self.socket.recv(65536)):
            raise ConnectionError("the server closed the connection")
        return data
