"""The table of suites: each one's script, its packages, and the nodes that it talks to."""

import secrets
from dataclasses import dataclass
from pathlib import Path

from cluster import Plan
from environments import Environment, SystemPackages


def tempest_flags(keystone_url: str, directory: Path) -> list[str]:
    password = directory / "keystone.password"
    password.write_text("secret")
    keystone = [
        "--keystone-url",
        keystone_url,
        "--keystone-user",
        "zaqar",
        "--keystone-password-file",
        str(password),
    ]
    # The tests subscribe made-up hosts.
    return [*keystone, "--notify-deny", "0.0.0.0/0,::/0", "--notify-allow", "127.0.0.0/8,::1"]


def client_flags(keystone_url: str, directory: Path) -> list[str]:
    # schemathesis sends the longest wait that the document allows.
    return ["--max-claim-wait", "1"]


def encryption_flags(keystone_url: str, directory: Path) -> list[str]:
    # moto's tests ask for encrypted queues.
    keys = directory / "encryption.keys"
    keys.touch(mode=0o600)
    keys.write_text(secrets.token_hex(32))
    return ["--encryption-key-file", str(keys)]


def webhook_flags(keystone_url: str, directory: Path) -> list[str]:
    return ["--notify-deny", "0.0.0.0/0,::/0", "--notify-allow", "127.0.0.1"]


def no_flags(keystone_url: str, directory: Path) -> list[str]:
    return []


KEYSTONE_CLUSTER = Plan(tempest_flags)
OPEN_CLUSTER = Plan(client_flags)
CLOSED_CLUSTER = Plan(encryption_flags, has_admin_token=True)
# SQS has one project on an open node, so each of these is for one suite.
OPEN_NODE = Plan(encryption_flags, size=1)
PLAIN_NODE = Plan(no_flags, size=1)
WEBHOOK_NODE = Plan(webhook_flags, size=1)

OPENSTACK = Environment("openstack")
# The last releases that speak v1 and v1.1.
OLD_TEMPEST = Environment("openstack", "zaqar-tempest-plugin==2.1.0")
OLD_ZAQARCLIENT = Environment("openstack", "python-zaqarclient==2.8.0")
TEMPEST = Environment("openstack", "zaqar-tempest-plugin==4.3.0")

AWS = Environment("aws")
OLD_AWS = Environment("aws-query")
MOTO = Environment("aws", sources="moto-source")
PHP = SystemPackages("php", ("php", "php-curl", "php-symfony-events", "php-symfony-sqs"))
RUBY = SystemPackages("ruby", ("ruby-aws-sdk",))


@dataclass(frozen=True)
class Suite:
    """A script that ends with `N passed, N failed`."""

    name: str
    environment: Environment | SystemPackages
    command: list[str]
    plan: Plan = OPEN_CLUSTER


# The slowest come first.
ZAQAR_SUITES = [
    Suite("tempest-v2", TEMPEST, ["suite_tempest.py", "v2"], KEYSTONE_CLUSTER),
    Suite("schemathesis", Environment("schemathesis"), ["suite_schemathesis.py"]),
    Suite("openstack-cli", OPENSTACK, ["suite_cli.py"]),
    Suite("tempest-v1", OLD_TEMPEST, ["suite_tempest.py", "v1"], KEYSTONE_CLUSTER),
    Suite("tempest-v1_1", OLD_TEMPEST, ["suite_tempest.py", "v1_1"], KEYSTONE_CLUSTER),
    Suite("zaqarclient-4.7.0", OPENSTACK, ["suite_zaqarclient.py", "4.7.0", "2"]),
    Suite("zaqarclient-2.8.0", OLD_ZAQARCLIENT, ["suite_zaqarclient.py", "2.8.0", "1", "1.1", "2"]),
    Suite("openstacksdk", OPENSTACK, ["suite_openstacksdk.py"]),
    Suite("pyrax", Environment("pyrax"), ["suite_pyrax.py"]),
]
SQS_SUITES = [
    Suite("sqs-moto-closed", MOTO, ["suite_moto.py"], CLOSED_CLUSTER),
    Suite("sqs-moto-open", MOTO, ["suite_moto.py"], OPEN_NODE),
    Suite("sqs-celery-json", AWS, ["suite_celery.py"], CLOSED_CLUSTER),
    Suite("sqs-celery-query", OLD_AWS, ["suite_celery.py"], CLOSED_CLUSTER),
    Suite("sqs-manual", AWS, ["suite_sqs_manual.py"], PLAIN_NODE),
    Suite("sqs-cli", AWS, ["suite_aws_cli.py"], CLOSED_CLUSTER),
    Suite("sqs-boto3-json", AWS, ["suite_boto3.py", "json"], CLOSED_CLUSTER),
    Suite("sqs-boto3-query", OLD_AWS, ["suite_boto3.py", "query"], CLOSED_CLUSTER),
    Suite("sqs-dramatiq", AWS, ["suite_dramatiq.py"], CLOSED_CLUSTER),
    Suite("sqs-symfony", PHP, ["suite_symfony.php"], CLOSED_CLUSTER),
    Suite("sqs-ruby", RUBY, ["suite_ruby.rb"], CLOSED_CLUSTER),
]
WEBHOOK_SUITE = Suite("webhooks", Environment("webhooks"), ["suite_webhooks.py"], WEBHOOK_NODE)
SUITES = [*ZAQAR_SUITES, *SQS_SUITES, WEBHOOK_SUITE]
