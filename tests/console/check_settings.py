"""Making a queue, and changing its settings."""

import json
from typing import Any

from playwright.sync_api import Page, expect

from pages import DEAD_LETTERS, MARKUP, button, confirm, fact, field, go_to, no_markup, refuse
from rig import Rig


def stored(rig: Rig) -> Any:
    """The metadata of the only queue, with no defaults filled in."""
    return rig.api.call("GET", "/v2/queues?detailed=true")["queues"][0]["metadata"]


def add_key(page: Page, name: str, value: str, kind: str = "Text") -> None:
    button(page, "Add key").click()
    expect(field(page, "Name of key").last).to_be_focused()
    page.keyboard.insert_text(name)
    field(page, "Value of key").last.fill(value)
    field(page, "Type of key").last.select_option(label=kind)


def test_a_queue_is_made_with_its_settings(rig: Rig) -> None:
    page = rig.sign_in(at="queues")
    button(page, "New queue").click()
    for name, complaint in [("no spaces", "Invalid"), ("..", "cannot address")]:
        field(page, "Name").fill(name)
        refuse(page, "Create", complaint)

    typed = {
        "Name": "jobs",
        "Time to live": "0600",
        "Delay": "5",
        "Largest post": "1000",
        "Dead-letter queue": "dead",
        "Tries": "3",
        "Life of a dead letter": "86400",
        "Retry policy": '{"maximum_delay": 60}',
    }
    for label, text in typed.items():
        field(page, label).fill(text)
    field(page, "Dead-letter on expiry").check()
    add_key(page, MARKUP, MARKUP)
    confirm(page, "Create")

    expect(fact(page, "Time to live")).to_have_text("600 s (10 min)")
    expect(page.locator(".settings.own")).to_have_text(MARKUP + json.dumps(MARKUP))
    no_markup(page)
    expected = {
        "_default_message_ttl": 600,
        "_default_message_delay": 5,
        "_max_messages_post_size": 1000,
        "_dead_letter_queue": "dead",
        "_max_claim_count": 3,
        "_dead_letter_queue_messages_ttl": 86400,
        "_dead_letter_on_expiry": True,
        "_retry_policy": {"maximum_delay": 60},
        MARKUP: MARKUP,
    }
    assert stored(rig) == expected

    # The server ignores the settings of a queue that exists, which must not pass for success.
    go_to(page, "Queues")
    button(page, "New queue").click()
    field(page, "Name").fill("jobs")
    field(page, "Tries").fill("9")
    refuse(page, "Create", "exists already")
    assert stored(rig) == expected


def test_only_what_was_edited_changes(rig: Rig) -> None:
    untouched = {"big": 9007199254740993, "lines": "a\nb"}
    before = {"a/~b": 1, "_default_message_ttl": 600, "_dead_letter_on_expiry": True}
    rig.api.call("PUT", "/v2/queues/jobs", {**before, **DEAD_LETTERS, **untouched})
    page = rig.sign_in(at="queues/jobs")
    expect(fact(page, "big")).to_have_text("9007199254740993")
    button(page, "Edit settings").click()
    confirm(page, "Save")
    expect(page.locator("#notice")).to_have_text("Nothing was changed.")

    button(page, "Edit settings").click()
    expect(field(page, "Tries")).to_have_value("1")
    meanwhile = {"_dead_letter_queue": "elsewhere", "lines": "c"}
    rig.api.set_metadata("jobs", meanwhile)

    field(page, "Time to live").fill("5")
    refuse(page, "Save", "_default_message_ttl is 5")
    field(page, "Time to live").fill("")
    field(page, "Tries").fill("4")
    field(page, "Dead-letter on expiry").uncheck()
    button(page, "Remove key").first.click()
    add_key(page, "big", "[9007199254740995", "JSON")
    refuse(page, "Save", "given twice")
    field(page, "Name of key").last.fill("list")
    refuse(page, "Save", "not JSON")
    field(page, "Value of key").last.fill("[9007199254740995]")
    confirm(page, "Save")

    expect(fact(page, "Tries")).to_have_text("4")
    edited = {"_max_claim_count": 4, "list": [9007199254740995]}
    assert stored(rig) == {**untouched, **meanwhile, **edited}


def test_half_a_dead_letter_policy(rig: Rig) -> None:
    on_expiry = {"_dead_letter_on_expiry": True}
    cases = [
        ({"_max_claim_count": 3}, "_max_claim_count is set without _dead_letter_queue"),
        ({"_dead_letter_queue": "dead"}, "_dead_letter_queue is set without _max_claim_count"),
        (on_expiry, "_dead_letter_on_expiry is set without _dead_letter_queue"),
        ({"_dead_letter_queue": "dead", **on_expiry}, None),
        (DEAD_LETTERS, None),
        ({}, None),
    ]
    page = rig.sign_in("read")
    for number, (metadata, warning) in enumerate(cases):
        queue = f"jobs{number}"
        rig.api.call("PUT", f"/v2/queues/{queue}", metadata)
        page.goto(f"{rig.api.url}/console/#/queues/{queue}")
        expect(page.locator("h1")).to_have_text(queue)
        # The figures and the warning come from the same reply.
        expect(page.locator(".figures dd").first).to_have_text("0")
        if warning:
            expect(page.locator("#policy-warning")).to_contain_text(warning)
        else:
            expect(page.locator("#policy-warning")).to_be_hidden()
