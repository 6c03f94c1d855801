"""Three RabbitMQ nodes from the system's package, with their own port mapper, settings and data."""

import os
import secrets
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import driver
from common import ROOT, BenchError, Run
from machine import listeners
from ports import unused_ports
from processes import Processes
from scratch import check_loopback, scratch

# The commands of the same names in /usr/sbin would switch to the service's user and data.
COMMANDS = Path("/usr/lib/rabbitmq/bin")
SERVICE_PORTS = {5672, 25672}


def install(_: Run) -> str:
    server = COMMANDS / "rabbitmq-server"
    if not server.exists():
        had_erlang = shutil.which("epmd") is not None
        try:
            subprocess.run([ROOT / "scripts" / "need", "rabbitmq-server"], check=True)
        finally:
            if server.exists():
                disable_services(had_erlang)
    if not server.exists():
        raise BenchError(
            f"there is no {server}; install the system's package, or leave rabbitmq out with --only"
        )
    if any(port in SERVICE_PORTS for _, port in listeners().values()):
        raise BenchError(
            "a RabbitMQ service is running, and would compete for the machine; "
            "stop it and try again"
        )
    return server.resolve().parents[1].name.rpartition("-")[2]


def disable_services(had_erlang: bool) -> None:
    """Debian starts what it installs, on every address, and again at each boot."""
    as_root = [] if os.getuid() == 0 else ["sudo"]
    if Path("/run/systemd/system").exists():
        units = [
            "rabbitmq-server.service",
            *([] if had_erlang else ["epmd.socket", "epmd.service"]),
        ]
        subprocess.run([*as_root, "systemctl", "disable", "--now", *units], check=True)
    else:
        subprocess.run([*as_root, "update-rc.d", "rabbitmq-server", "disable"], check=True)
        if any(port in SERVICE_PORTS for _, port in listeners().values()):
            subprocess.run([*as_root, "service", "rabbitmq-server", "stop"], check=True)


def start_node(
    processes: Processes, name: str, nodes: list[str], ports: tuple[int, int, int]
) -> None:
    client, distribution, mapper = ports
    home = processes.directory
    settings = [
        f"listeners.tcp.1 = 127.0.0.1:{client}",
        "distribution.listener.interface = 127.0.0.1",
        "cluster_formation.peer_discovery_backend = classic_config",
        *(
            f"cluster_formation.classic_config.nodes.{at} = {node}@localhost"
            for at, node in enumerate(nodes, 1)
        ),
    ]
    (home / f"{name}.conf").write_text("\n".join(settings) + "\n")

    variables = {
        "HOME": home,
        "ERL_EPMD_ADDRESS": "127.0.0.1",
        "ERL_EPMD_PORT": mapper,
        # Also for the short-lived nodes that RabbitMQ starts. A port mapper of theirs would outlive
        # us.
        "ERL_FLAGS": "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
        "RABBITMQ_NODENAME": f"{name}@localhost",
        "RABBITMQ_DIST_PORT": distribution,
        "RABBITMQ_CONF_ENV_FILE": home / "none",
        "RABBITMQ_ADVANCED_CONFIG_FILE": home / "none.config",
        "RABBITMQ_CONFIG_FILE": home / f"{name}.conf",
        "RABBITMQ_CONFIG_FILES": home / "none.d",
        "RABBITMQ_ENABLED_PLUGINS_FILE": home / f"{name}.plugins",
        "RABBITMQ_MNESIA_BASE": home / name,
        "RABBITMQ_LOG_BASE": home,
        "RABBITMQ_LOGS": "-",
    }
    processes.start(
        name, [COMMANDS / "rabbitmq-server"], {key: str(value) for key, value in variables.items()}
    )


@contextmanager
def running(run: Run) -> Iterator[driver.Driver]:
    mapper, *ports = unused_ports(7)
    clients = ports[:3]
    nodes = ["rabbit-1", "rabbit-2", "rabbit-3"]
    with scratch(run.data) as processes:
        cookie = processes.directory / ".erlang.cookie"
        cookie.touch(0o600)
        cookie.write_text(secrets.token_hex(20))
        processes.start("epmd", ["epmd", "-address", "127.0.0.1", "-port", mapper])
        processes.wait_until(
            "epmd", lambda: any(port == mapper for _, port in listeners().values())
        )

        def start(known: list[str], *indexes: int) -> None:
            for at in indexes:
                start_node(processes, nodes[at], known, (clients[at], ports[3 + at], mapper))
            processes.wait_until(
                "RabbitMQ",
                lambda: all(
                    "Server startup complete" in processes.log(nodes[at]) for at in indexes
                ),
            )

        # Nodes that all start at once may found a cluster each.
        start(nodes[:1], 0)
        start(nodes, 1, 2)
        processes.wait_until(
            "RabbitMQ's nodes to join",
            lambda: all(
                f"rabbit on node '{node}@localhost' up" in processes.log(nodes[0])
                for node in nodes[1:]
            ),
        )
        check_loopback(processes)
        yield driver.Driver("amqp", clients)
