"""Unused loopback ports."""

import random
import socket
from contextlib import ExitStack, suppress


def unused_ports(count: int) -> list[int]:
    """Below the ephemeral range, so that no outgoing connection takes one before its server."""
    ports: list[int] = []
    with ExitStack() as stack:
        for port in random.sample(range(20000, 32000), 1000):
            with suppress(OSError):
                stack.enter_context(socket.socket()).bind(("127.0.0.1", port))
                ports.append(port)
            if len(ports) == count:
                return ports
    raise OSError("there are no unused loopback ports")
