"""The examples of SQS in the README and docs/sqs.md, as they are printed but for the port."""

import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

from common import QUEUES_URL, main
from common_sqs import PATIENCE_S, WithPrograms, counts, queue_url, wait_until, wait_until_empty

ROOT = Path(__file__).resolve().parents[2]
# The examples must set the endpoint, the keys and the region themselves.
VARIABLES = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")} | {
    "AWS_EC2_METADATA_DISABLED": "true",
    "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.defpath]),
}


def example(page: str, language: str, having: str) -> str:
    """The first block of code that has the given text."""
    blocks = re.findall(rf"^```{language}\n(.*?)^```$", (ROOT / page).read_text(), re.M | re.S)
    block: str = next(block for block in blocks if having in block)
    return block.replace("127.0.0.1:8888", urlsplit(QUEUES_URL).netloc)


def shell(*parts: str) -> str:
    return subprocess.run(
        ["sh", "-ec", "\n".join(parts)],
        env=VARIABLES,
        stdout=subprocess.PIPE,
        text=True,
        timeout=PATIENCE_S,
        check=True,
    ).stdout


SETTINGS = example("docs/sqs.md", "sh", "export AWS_ACCESS_KEY_ID")


class Manual(WithPrograms):
    def test_the_readme(self) -> None:
        printed = shell(example("README.md", "sh", "aws sqs"))
        self.assertIn('"Body": "hello"', printed)

    def test_the_aws_cli(self) -> None:
        printed = shell(SETTINGS, example("docs/sqs.md", "sh", "aws sqs"))
        self.assertIn("MD5OfMessageBody", printed)
        self.assertEqual(counts(queue_url("jobs")), [0, 0, 0])

    def test_boto3(self) -> None:
        Path("example.py").write_text(example("docs/sqs.md", "python", "import boto3"))
        self.assertEqual(shell(SETTINGS, "python example.py"), "resize cat.png\n")
        self.assertEqual(counts(queue_url("jobs")), [0, 0, 0])

    def test_celery(self) -> None:
        Path("tasks.py").write_text(example("docs/sqs.md", "python", "from celery"))
        *send, work = example("docs/sqs.md", "sh", "celery -A").splitlines()
        shell(SETTINGS, *send)

        log = Path("worker.log")
        with log.open("wb") as output:
            script = f"{SETTINGS}\nexec {work}"
            self.start("sh", "-ec", script, env=VARIABLES, stdout=output, stderr=output)
        wait_until("the task has run", lambda: "resizing cat.png" in log.read_text())
        wait_until_empty("celery")


if __name__ == "__main__":
    main(Manual)
