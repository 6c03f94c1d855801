"""Keeps a suite on loopback, whatever its client's defaults are.

Python imports this at start-up from PYTHONPATH.
"""

import sys
from typing import Any

LOOPBACK = ("127.0.0.1", "::1", "localhost")


def refuse_other_hosts(event: str, arguments: tuple[Any, ...]) -> None:
    if event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    elif event in ("socket.connect", "socket.sendto"):
        host = arguments[1][0] if isinstance(arguments[1], tuple) else arguments[1]
    else:
        return
    if host not in LOOPBACK:
        raise PermissionError(f"the conformance suites may reach only loopback, not {host!r}")


sys.addaudithook(refuse_other_hosts)
