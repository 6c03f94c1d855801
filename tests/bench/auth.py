"""What a built-in token costs."""

from statistics import median

import quorate
from common import Json, Run
from machine import require_disk
from peers import describe, summarise
from workloads import BATCH, WARM_UP_SHARE, WORKLOADS

COST_MAX = 0.05


def run(run: Run) -> None:
    options = run.options
    require_disk(run.data, 6e9)
    reports: dict[str, dict[str, list[Json]]] = {
        name: {"open": [], "token": []} for name in options.workload
    }
    run.results["rounds"] = reports
    for index in range(options.rounds):
        # The order alternates, so that a drift of the machine favours neither.
        for mode in ("token", "open") if index % 2 else ("open", "token"):
            with quorate.running(run, with_token=mode == "token") as cluster:
                cluster.measure(BATCH, options.seconds * WARM_UP_SHARE)
                for name in reports:
                    reports[name][mode].append(cluster.measure(WORKLOADS[name], options.seconds))
                    print(f"Round {index + 1}, {mode}, {name}: {describe(reports[name][mode][-1])}")

    run.heading(f"Authentication: medians of {options.rounds}")
    for name, by_mode in reports.items():
        for mode, rounds in by_mode.items():
            run.note(
                f"{name}, {mode}",
                "{rate:,.0f}/s, from {rate_min:,.0f} to {rate_max:,.0f}".format(
                    **summarise(rounds)
                ),
            )

        pairs = zip(by_mode["open"], by_mode["token"], strict=True)
        costs = [
            1 - token["messages_per_second"] / plain["messages_per_second"]
            for plain, token in pairs
        ]
        figure = f"{median(costs):.1%}, from {min(costs):.1%} to {max(costs):.1%}"
        run.judge(
            f"{name}, cost in a round", figure, f"under {COST_MAX:.0%}", median(costs) < COST_MAX
        )
