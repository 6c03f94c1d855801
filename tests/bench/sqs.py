"""Throughput in SQS's protocol against REST's. The cluster is closed, so signatures are checked."""

from statistics import median

import quorate
from common import BenchError, Json, Run
from machine import require_disk
from peers import describe, summarise
from workloads import BATCH, WARM_UP_SHARE

PROTOCOLS = ("rest", "sqs")
RATIO_MIN = 0.7


def run(run: Run) -> None:
    options = run.options
    require_disk(run.data, 6e9)
    reports: dict[str, list[Json]] = {protocol: [] for protocol in PROTOCOLS}
    run.results["rounds"] = reports

    with quorate.running(run, with_token=True) as cluster:
        cluster.use_sqs_token()
        for protocol in PROTOCOLS:
            cluster.measure(BATCH, options.seconds * WARM_UP_SHARE, "--protocol", protocol)

        for index in range(options.rounds):
            # The order alternates, so that a drift of the machine favours neither.
            for protocol in reversed(PROTOCOLS) if index % 2 else PROTOCOLS:
                report = cluster.measure(BATCH, options.seconds, "--protocol", protocol)
                print(f"Round {index + 1}, {protocol}: {describe(report)}")
                if not report["messages_per_second"]:
                    raise BenchError(f"no message went through in {protocol}")
                reports[protocol].append(report)

    run.heading(f"SQS against REST: medians of {options.rounds}")
    for protocol, rounds in reports.items():
        rates = "{rate:,.0f}/s, from {rate_min:,.0f} to {rate_max:,.0f}"
        run.note(protocol, rates.format(**summarise(rounds)))

    ratios = [
        sqs["messages_per_second"] / rest["messages_per_second"]
        for rest, sqs in zip(reports["rest"], reports["sqs"], strict=True)
    ]
    run.judge(
        "SQS's share of REST's rate in a round",
        f"{median(ratios):.0%}, from {min(ratios):.0%} to {max(ratios):.0%}",
        f"at least {RATIO_MIN:.0%}",
        median(ratios) >= RATIO_MIN,
    )
