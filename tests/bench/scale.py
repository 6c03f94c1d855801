"""A long backlog, many queues, a soak and large posts, each on a new cluster."""

import time
from contextlib import ExitStack
from dataclasses import replace
from statistics import median

import quorate
from common import MB, BenchError, Json, Run
from connection import Connection
from machine import describe_disturbance, require_disk, watch_stolen_share
from peers import describe
from quorate import DAY_S, FOUNDERS, Cluster
from workloads import BATCH, Workload, one_message

RESIDENT_MAX = 512 * MB
RESTART_MAX_S = 10
SHORT_BACKLOG = 10_000
# A node's log, and the free space below which it refuses posts.
SPARE_DISK = 3e9
SOAK_WINDOWS = 20
# A post of one such body is 256 KiB, the most that a node takes.
LARGE_BODY = 256 * 1024 - len('{"messages":[{"body":}]}')


def run(run: Run) -> None:
    options = run.options
    # Four nodes, with space for keys and for compaction.
    backlog_bytes = (
        4 * 1.2 * run.count(options.backlog_messages) * (options.backlog_body_size + 100)
    )
    needs = {"backlog": backlog_bytes, "queues": 1e9, "soak": 10e9, "large-posts": 10e9}
    require_disk(run.data, SPARE_DISK + max(needs[name] for name in options.only))
    for name in options.only:
        with quorate.running(run) as cluster:
            BENCHMARKS[name](run, cluster)


def judge_memory(run: Run, cluster: Cluster, title: str) -> None:
    peak = cluster.peak_resident()
    run.judge(
        f"{title}, peak resident memory of a node",
        f"{peak / MB:.0f} MB",
        "under 512 MB",
        peak < RESIDENT_MAX,
    )


def judge_restarts(run: Run, cluster: Cluster, title: str, workload: Workload, queue: str) -> None:
    """Each crash comes straight after load, so that there is a log to replay."""
    for who in ("a follower", "all nodes"):
        cluster.measure(workload, run.seconds(5), "--queue", queue)
        seconds = cluster.crash_and_restart(
            *(FOUNDERS if who == "all nodes" else cluster.roles()[1:2])
        )
        run.judge(
            f"{title}, kill -9 of {who} to ready",
            f"{seconds:.1f} s",
            "under 10 s",
            seconds < RESTART_MAX_S,
        )


def turnover(report: Json) -> float:
    """With a backlog to draw on, deletes alone could outrun posts."""
    return float(min(report["posted"], report["deleted"]) / report["seconds"])


def backlog(run: Run, cluster: Cluster) -> None:
    count = run.count(run.options.backlog_messages)
    body_size = run.options.backlog_body_size
    run.heading(f"A backlog of {count:,} messages of {body_size} bytes")
    queue = cluster.create_queue("backlog")
    workload = replace(BATCH, body_size=body_size)

    def fill_to(depth: int) -> None:
        if (missing := depth - cluster.call("GET", f"{queue}/stats")["messages"]["total"]) > 0:
            run.note(
                f"backlog, filling to {depth:,}",
                describe(cluster.fill("backlog", missing, body_size)),
            )

    def rate_at(depth: int) -> float:
        rates = []
        for _ in range(3):
            fill_to(depth)
            rates.append(turnover(cluster.measure(workload, run.seconds(10), "--queue", "backlog")))
        run.note(f"backlog, throughput at {depth:,}", ", ".join(f"{rate:,.0f}/s" for rate in rates))
        return median(rates)

    short = rate_at(min(SHORT_BACKLOG, max(1, count // 10)))
    long = rate_at(count)
    run.judge(
        "backlog, throughput",
        f"{long / short:.2f}x that of the short one",
        "at least 0.8x",
        long >= 0.8 * short,
    )
    run.note("backlog, disk of a node", f"{cluster.disk() / MB:,.0f} MB")
    judge_restarts(run, cluster, "backlog", workload, "backlog")
    judge_memory(run, cluster, "backlog")

    fill_to(count)
    term = cluster.term()
    with cluster.load(workload, DAY_S, "--queue", "backlog") as load:
        time.sleep(2)
        seconds = cluster.add_node()
        report = load.stop()
    figure = f"votes after {seconds:.1f} s, with {cluster.term() - term} elections"
    figure += f"; load meanwhile {describe(report)}"
    run.judge("backlog, a new node", figure, "catches up while load goes on", turnover(report) > 0)
    judge_memory(run, cluster, "backlog with the new node")


def queues(run: Run, cluster: Cluster) -> None:
    count = run.count(100_000)
    run.heading(f"{count:,} queues of one message each")
    started = time.monotonic()
    with ExitStack() as stack:
        connections = [stack.enter_context(cluster.connect(node)) for node in FOUNDERS * 32]
        for first in range(0, count, len(connections)):
            posts = list(zip(range(first, count), connections, strict=False))
            for index, connection in posts:
                connection.send("POST", f"/v2/queues/queue-{index}/messages", one_message())
            for _, connection in posts:
                connection.receive()
    run.note("queues, made in", f"{time.monotonic() - started:.1f} s")
    run.note("queues, load on one", describe(cluster.measure(BATCH, run.seconds(10))))
    run.note("queues, disk of a node", f"{cluster.disk() / MB:,.0f} MB")

    for order in ("sort=name", "sort=total&order=desc&with_totals=true", "sort=oldest_age"):
        started = time.monotonic()
        cluster.call("GET", f"/v2/overview?limit=50&{order}")
        run.note(f"queues, a page with {order}", f"{time.monotonic() - started:.3f} s")

    judge_restarts(run, cluster, "queues", BATCH, "queue-0")
    if (found := cluster.call("GET", "/v2/queues?with_count=true")["count"]) != count:
        raise BenchError(f"there are {found:,} queues after the restarts")
    judge_memory(run, cluster, "queues")


def hold(connection: Connection, queue: str, count: int) -> list[str]:
    """Claims that many messages for twelve hours, and returns the paths that would delete them."""
    paths = []
    for held in range(0, count, 100):
        claim = connection.call(
            "POST", f"{queue}/claims?limit={min(100, count - held)}", {"ttl": 43200, "grace": 60}
        )
        ids = ",".join(message["id"] for message in claim["messages"])
        claim_id = claim["messages"][0]["href"].rpartition("=")[2]
        paths.append(f"{queue}/messages?ids={ids}&claim_ids={claim_id}")
    return paths


def soak_window(cluster: Cluster, queue: str, seconds: float) -> Json:
    resident = 0
    disk = 0
    report = None
    stolen_share = watch_stolen_share()
    with cluster.load(BATCH, seconds, "--queue", "soak") as load:
        while report is None:
            report = load.wait(1)
            resident = max(resident, *cluster.resident())
            disk = max(disk, cluster.disk())

    # The next window would not count these in its backlog, and they would pile up.
    while cluster.call("DELETE", f"{queue}/messages?pop=100")["messages"]:
        pass
    return {
        "throughput": turnover(report),
        "claim p99": report["claim"]["p99_ms"],
        "memory": resident / MB,
        "disk": disk / MB,
        "errors": report["errors"],
        "stolen_share": stolen_share(),
    }


def soak(run: Run, cluster: Cluster) -> None:
    seconds = max(3, run.seconds(run.options.soak_seconds))
    claimed = run.count(100_000)
    run.heading(
        f"A soak of {seconds:g} s, with one old message and {claimed:,} others under claims"
    )
    queue = cluster.create_queue("soak")
    empty_disk = cluster.disk()
    term = cluster.term()
    deletes = []
    for count in (1, claimed):
        cluster.fill("soak", count)
        with cluster.connect(FOUNDERS[0]) as connection:
            deletes += hold(connection, queue, count)

    units = {
        "throughput": "{:,.0f}/s",
        "claim p99": "{:.1f} ms",
        "memory": "{:,.0f} MB",
        "disk": "{:,.0f} MB",
    }
    windows = run.results["soak_windows"] = []
    count = min(SOAK_WINDOWS, int(seconds))
    for index in range(1, count + 1):
        windows.append(window := soak_window(cluster, queue, seconds / count))
        figures = ", ".join(f"{name} {unit.format(window[name])}" for name, unit in units.items())
        disturbance = describe_disturbance(window["stolen_share"])
        print(
            f"  {index * seconds / count:6.0f} s  {figures}, {window['errors']} errors{disturbance}"
        )

    # The first tenth is left out, as caches and the log are still filling.
    warmed_up = windows[count // 10 :]
    third = len(warmed_up) // 3
    for name, unit in units.items():
        early, late = (
            median(window[name] for window in part)
            for part in (warmed_up[:third], warmed_up[-third:])
        )
        target, is_met = (
            ("0.8x or more", late >= 0.8 * early)
            if name == "throughput"
            else ("1.2x or less", late <= 1.2 * early)
        )
        run.judge(
            f"soak, {name}",
            f"{unit.format(early)} early, {unit.format(late)} late",
            f"flat, {target}",
            is_met,
        )
    run.note("soak, elections", str(cluster.term() - term))
    judge_memory(run, cluster, "soak")

    if (held := cluster.call("GET", f"{queue}/stats")["messages"]["claimed"]) < claimed + 1:
        raise BenchError(f"only {held:,} messages are still claimed")
    with cluster.connect(FOUNDERS[0]) as connection:
        for path in deletes:
            connection.call("DELETE", path)
    judge_disk_return(
        run, cluster, empty_disk, max(window["disk"] for window in windows) * MB, claimed
    )


def judge_disk_return(run: Run, cluster: Cluster, empty: int, peak: float, claimed: int) -> None:
    # The bound is below the size of the held messages, so purging the log alone cannot meet it.
    bound = empty + min(0.1 * (peak - empty), max(0.5 * claimed * 1024, 8 * MB))
    started = time.monotonic()
    while (disk := cluster.disk()) > bound and time.monotonic() - started < max(
        15, run.seconds(300)
    ):
        time.sleep(1)

    figure = f"{disk / MB:,.0f} MB after {time.monotonic() - started:.0f} s"
    figure += f", from a peak of {peak / MB:,.0f} MB"
    run.judge(
        "soak, disk after the drain",
        figure,
        f"comes back, to {bound / MB:,.0f} MB or less",
        disk <= bound,
    )


def large_posts(run: Run, cluster: Cluster) -> None:
    workload = Workload(
        producers=run.count(200), consumers=run.count(32), batch=1, body_size=LARGE_BODY
    )
    run.heading(f"Posts of 256 KiB from {workload.producers} clients")
    term = cluster.term()
    report = run.results["large_posts"] = cluster.measure(workload, run.seconds(60))
    run.note("large posts, load", describe(report))
    run.note(
        "large posts, posted", f"{report['posted'] * LARGE_BODY / report['seconds'] / MB:.0f} MB/s"
    )
    run.note("large posts, post p99", f"{report['post']['p99_ms']:,.0f} ms")

    judge_memory(run, cluster, "large posts")
    after = cluster.term()
    run.judge("large posts, term", f"{term} before, {after} after", "no election", after == term)


BENCHMARKS = {"backlog": backlog, "queues": queues, "soak": soak, "large-posts": large_posts}
