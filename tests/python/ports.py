"""Free loopback ports. The suites that need them link to this file."""

import random
import socket
from contextlib import ExitStack, suppress


def free_ports(count: int) -> list[int]:
    """They are below the ephemeral range, so no outgoing connection takes one before its server binds it."""
    ports: list[int] = []
    with ExitStack() as stack:
        for port in random.sample(range(20000, 32000), 1000):
            with suppress(OSError):
                stack.enter_context(socket.socket()).bind(("127.0.0.1", port))
                ports.append(port)
            if len(ports) == count:
                return ports
    raise OSError("there are no free loopback ports")
