"""Sends one message with botocore once a line comes in, and prints how many retries it took."""

import sys

import botocore.config
import botocore.session

sqs = botocore.session.get_session().create_client(
    "sqs",
    endpoint_url=sys.argv[1],
    region_name="us-east-1",
    config=botocore.config.Config(retries={"mode": "standard", "max_attempts": 10}),
)
queue = sqs.create_queue(QueueName="retried")["QueueUrl"]
print("ready", flush=True)

sys.stdin.readline()
print(sqs.send_message(QueueUrl=queue, MessageBody="hello")["ResponseMetadata"]["RetryAttempts"])
