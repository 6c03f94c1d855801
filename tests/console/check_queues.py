"""The overview, and the table of queues."""

import json
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import quote

from playwright.sync_api import expect

from pages import MARKUP, bodies, button, cell, fact, go_to, names, no_markup, refuse
from rig import Rig

PAGE_LIMIT = 25


def test_figures_and_charts_are_live(rig: Rig) -> None:
    rig.api.call("PUT", "/v2/queues/jobs", {"_default_message_delay": 1})
    rig.api.call("POST", "/v2/queues/jobs/messages", {"messages": [{"body": 0, "delay": 900}]})
    page = rig.sign_in(at="queues")
    expect(cell(page, "Delayed")).to_have_text("1")
    rig.api.call("POST", "/v2/queues/jobs/messages", {"messages": [{"body": 0, "delay": 0}] * 5})
    expect(cell(page, "Free")).to_have_text("5")
    rig.api.claim("jobs", 2)
    page.get_by_role("link", name="jobs").click()
    expect(page.locator(".legend").first.locator("li")).to_have_text(
        ["Free 3", "Claimed 2", "Delayed 1"]
    )

    # A point above the axis stays in the chart, whereas the figure for the latest rate soon returns
    # to zero.
    above_axis = re.compile(r",\d\d?\.")
    expect(page.locator(".chart .line.posted")).to_have_attribute("d", above_axis)
    expect(page.locator(".chart .line.free")).to_have_attribute("d", above_axis)
    expect(page.locator(".chart .line.deleted")).not_to_have_attribute("d", above_axis)


def test_the_overview_has_totals_and_the_deepest_queues(rig: Rig) -> None:
    for depth in range(1, 8):
        rig.api.post(f"q{depth}", *["0"] * depth)
    rig.api.claim("q1", 1)
    page = rig.sign_in()
    expect(names(page)).to_have_text(["q7", "q6", "q5", "q4", "q3"])
    expect(fact(page, "Queues")).to_have_text("7")
    expect(fact(page, "Messages")).to_have_text("28")
    legend = page.locator(".legend").first.locator("li")
    expect(legend).to_have_text(["Free 27", "Claimed 1", "Delayed 0"])


def test_queues_are_sorted_and_the_view_is_kept(rig: Rig) -> None:
    rig.api.post("a-jobs", "1", "2")
    rig.api.post("b-jobs", "1", "2", "3")
    rig.api.post("c-jobs", json.dumps("long" * 100))
    rig.api.post("mail", "1", "2", "3", "4")
    rig.api.claim("a-jobs", 1)
    page = rig.sign_in(at="queues")
    page.get_by_label("Filter by name").fill("JOBS")
    expect(page.locator("#queue-count")).to_have_text("3 of 4 queues")

    clicks = [
        ("Total", "descending", "bac"),
        ("Total", "ascending", "cab"),
        ("Claimed", "descending", "a"),
        ("Name", "ascending", "abc"),
        ("Name", "descending", "cba"),
        ("Size", "descending", "cba"),
        ("Total", "descending", "bac"),
    ]
    for column, direction, first in clicks:
        button(page, column).click()
        expect(page.locator(f"[aria-sort={direction}]")).to_have_text([column])
        assert "".join(name[0] for name in names(page).all_inner_texts()).startswith(first)

    page.get_by_role("link", name="a-jobs").click()
    expect(bodies(page)).to_have_count(2)
    page.go_back()
    expect(names(page)).to_have_text(["b-jobs", "a-jobs", "c-jobs"])
    expect(page.get_by_label("Filter by name")).to_have_value("JOBS")

    page.goto(f"{rig.api.url}/console/#/queues/a-job")
    expect(page.get_by_text("There is no such queue.")).to_be_visible()
    rig.api.post("a-job", "7")
    expect(bodies(page)).to_have_text(["7"])


def test_many_queues(rig: Rig) -> None:
    """However many there are, the browser asks for one page at a time."""
    api = rig.open_node()
    queues = [f"q{number:06}" for number in range(rig.queue_count)]
    api.make_queues(queues)
    api.post(queues[-1], "1", "2")
    api.post(queues[-2], "1")

    page = rig.open(api.url, "queues")
    with timed("the first page"):
        expect(names(page)).to_have_text(queues[:PAGE_LIMIT])
    expect(page.locator("#queue-count")).to_have_text(f"{len(queues):,} queues")
    with timed("the next page"):
        button(page, "Next").click()
        expect(names(page)).to_have_text(queues[PAGE_LIMIT : 2 * PAGE_LIMIT])

    with timed("sorting"):
        button(page, "Total").click()
        expect(names(page).first).to_have_text(queues[-1])
    first_page = names(page).all_inner_texts()
    assert first_page[1] == queues[-2]
    button(page, "Next").click()
    expect(page.locator(".pager")).to_contain_text("Page 2")
    assert len({*first_page, *names(page).all_inner_texts()}) == 2 * PAGE_LIMIT

    with timed("filtering"):
        page.get_by_label("Filter by name").fill(queues[-3])
        expect(names(page)).to_have_text([queues[-3]])
    with timed("the overview"):
        go_to(page, "Overview")
        expect(fact(page, "Queues")).to_have_text(f"{len(queues):,}")
    with timed("a queue's page"):
        page.get_by_role("link", name=queues[-1]).click()
        expect(bodies(page)).to_have_count(2)

    replies = page.evaluate("performance.getEntriesByType('resource').map(r => r.toJSON())")
    assert max(reply["decodedBodySize"] for reply in replies if "/v2/" in reply["name"]) < 10_000


@contextmanager
def timed(what: str) -> Iterator[None]:
    """Only prints the time, since a busy machine must not fail the test."""
    started = time.monotonic()
    yield
    print(f"     {what}: {time.monotonic() - started:.1f} s")


def test_names_and_errors_stay_text(rig: Rig) -> None:
    page = rig.sign_in(at=f"queues/{quote(MARKUP, safe='')}")
    expect(page.locator("h1")).to_have_text(MARKUP)
    button(page, "Purge").click()
    refuse(page, "Purge", "Invalid")
    no_markup(page)
