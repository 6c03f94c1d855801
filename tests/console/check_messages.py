"""Reading, posting, deleting and redriving messages."""

import json
import re
from datetime import UTC, datetime, timedelta

from playwright.sync_api import expect

from pages import (
    DEAD_LETTERS,
    MARKUP,
    bodies,
    button,
    cancel_then_confirm,
    cell,
    confirm,
    fact,
    field,
    no_markup,
    refuse,
    state_tab,
)
from rig import Rig


def test_each_state_is_shown_apart_with_its_history(rig: Rig) -> None:
    api = rig.api
    api.call("PUT", "/v2/queues/jobs", {"_dead_letter_queue": "dead"})
    rejected = {"body": "dead", "attributes": {MARKUP: MARKUP}, "priority": 7, "group": MARKUP}
    api.call("POST", "/v2/queues/jobs/messages", {"messages": [rejected]})
    api.fail("jobs", error="first")
    api.fail("jobs", error=MARKUP, dead_letter="true")
    api.post("jobs", '"delayed"', '"claimed"', '"free"')
    api.fail("jobs", error="disk full", delay="900")
    api.claim("jobs", 1)
    api.post("dead", '"a stranger"')

    page = rig.sign_in(at="queues/jobs")
    expect(bodies(page)).to_have_count(3)
    tabs = ["All 3", "Free 1", "Claimed 1", "Delayed 1", "Dead"]
    expect(page.get_by_role("tab")).to_have_text(tabs)
    message = page.locator(".messages li")
    histories = [
        ("Free", "0", "", "Life left"),
        ("Claimed", "1", "", "Claimed until"),
        ("Delayed", "1", "Last error: disk full", "Due"),
        ("Dead", "2", f"Last error: {MARKUP}", "Died"),
    ]
    for state, tries, error, time in histories:
        state_tab(page, state).click()
        expect(bodies(page)).to_have_text([f'"{state.lower()}"'])
        expect(fact(message, "Tries")).to_have_text(tries)
        expect(message.locator(".last-error")).to_have_text(error)
        expect(fact(message, time)).to_have_text(re.compile(r"^\d"))

    expect(message.locator(".attributes :is(dt, dd)")).to_have_text([MARKUP, MARKUP])
    expect(fact(message, "Group")).to_have_text(MARKUP)
    expect(fact(message, "Priority")).to_have_text("7")
    expect(fact(message, "Why")).to_have_text("rejected by a worker")
    no_markup(page)

    page.get_by_role("link", name="dead", exact=True).click()
    expect(bodies(page)).to_have_text(['"dead"', '"a stranger"'])
    expect(message.get_by_role("button")).to_have_text(["Redrive", "Delete", "Delete"])
    state_tab(page, "Dead").click()
    expect(page.get_by_text("This queue has no dead-letter queue.")).to_be_visible()


def test_one_dead_letter_is_redriven_or_deleted(rig: Rig) -> None:
    rig.api.call("PUT", "/v2/queues/jobs", DEAD_LETTERS)
    rig.api.post("jobs", "1", "2", "3")
    rig.api.dead_letter("jobs", 3)
    page = rig.sign_in(at="queues/jobs")
    state_tab(page, "Dead").click()
    redrives = page.locator(".messages").get_by_role("button", name="Redrive")
    cancel_then_confirm(rig, page, redrives.nth(1), "Redrive", "dead")
    expect(bodies(page)).to_have_text(["1", "3"])
    page.locator(".messages").get_by_role("button", name="Delete").last.click()
    confirm(page, "Delete")
    expect(bodies(page)).to_have_text(["1"])

    # A worker takes it after it was listed.
    rig.api.claim("dead", 1)
    redrives.click()
    refuse(page, "Redrive", "It was not moved")
    assert [message["body"] for message in rig.api.claim("jobs", 9)] == [2]
    assert rig.api.total("dead") == 1


def test_messages_are_paged(rig: Rig) -> None:
    numbers = [str(number) for number in range(20)]
    rig.api.post("jobs", *numbers)
    page = rig.sign_in(at="queues/jobs")
    expect(bodies(page)).to_have_text(numbers[:10])
    button(page, "Next").click()
    expect(bodies(page)).to_have_text(numbers[10:])
    expect(button(page, "Next")).to_be_disabled()
    button(page, "Previous").click()
    expect(bodies(page)).to_have_text(numbers[:10])


def test_bodies_are_exact_and_stay_text(rig: Rig) -> None:
    sent = [
        json.dumps(MARKUP),
        "9007199254740993",
        '{"b": 1.10, "b": 1e400,\n\t"1": -0, "body":{"body":[9007199254740993]}}',
        r'"\"body\":}],{\\"',
        r'["\u0041", "žluťoučký 🦀"]',
        "null",
        json.dumps('\\"' * 50_000),
    ]
    rig.api.post("jobs", *sent)

    page = rig.sign_in(at="queues/jobs")
    expect(bodies(page)).to_have_count(len(sent))
    assert bodies(page).all_text_contents() == sent
    expect(page.locator(".messages pre *, main img, main script")).to_have_count(0)
    expect(page).to_have_title("jobs · Quorate")


def test_post(rig: Rig) -> None:
    rig.api.call("PUT", "/v2/queues/jobs")
    page = rig.sign_in(at="queues/jobs")
    button(page, "Post message").click()
    field(page, "Body").fill('1}, {"body": 2')
    refuse(page, "Post", "not JSON")
    body = '{"n":  9007199254740993}'
    field(page, "Body").fill(body)
    field(page, "Time to live").fill("5")
    refuse(page, "Post", "ttl is 5")

    field(page, "Time to live").fill("7200")
    confirm(page, "Post")
    expect(bodies(page)).to_have_count(1)
    stored = rig.api.text("GET", "/v2/queues/jobs/messages")
    assert body in stored and '"ttl":7200' in stored, stored


def test_post_with_a_schedule_and_a_priority(rig: Rig) -> None:
    rig.api.call("PUT", "/v2/queues/jobs")
    page = rig.sign_in(at="queues/jobs", timezone_id="Asia/Kolkata")
    day = (datetime.now(UTC) + timedelta(days=3)).date()
    button(page, "Post message").click()
    field(page, "Body").fill('say "hi"')
    field(page, "Send as plain text, not JSON").check()
    field(page, "Deliver").select_option(label="At a time")
    field(page, "Time").fill(f"{day}T09:00")
    field(page, "Priority").fill("0")
    field(page, "Group").fill("g")
    button(page, "Add attribute").click()
    field(page, "Value of attribute").fill("4bf9")
    refuse(page, "Post", "has no name")
    field(page, "Name of attribute").fill("trace")
    confirm(page, "Post")
    expect(fact(page, "Due")).to_have_text(f"{day} 09:00:00")

    button(page, "Post message").click()
    field(page, "Body").fill("2")
    field(page, "Deliver").select_option(label="After a delay")
    field(page, "Delay").fill("7200")
    confirm(page, "Post")

    listing = "/v2/queues/jobs/messages?detailed=true&include_delayed=true"
    first, second = rig.api.call("GET", listing)["messages"]
    expected = {
        "body": 'say "hi"',
        "deliver_at": f"{day}T03:30:00Z",
        "priority": 0,
        "group": "g",
        "attributes": {"trace": "4bf9"},
    }
    assert {key: first[key] for key in expected} == expected
    wait = datetime.fromisoformat(second["deliver_at"]) - datetime.now(UTC)
    assert timedelta(hours=1) < wait < timedelta(hours=2, minutes=1)


def test_delete_and_purge(rig: Rig) -> None:
    rig.api.post("jobs", "1", "2", "3", "4")
    rig.api.claim("jobs", 1)
    page = rig.sign_in(at="queues/jobs")
    first = page.locator(".messages").get_by_role("button").first
    for left in (["2", "3", "4"], ["3", "4"]):
        cancel_then_confirm(rig, page, first, "Delete", "jobs")
        expect(bodies(page)).to_have_text(left)

    # A worker takes the message after it was listed.
    rig.api.claim("jobs", 1)
    first.click()
    button(page.get_by_role("dialog"), "Delete").click()
    expect(page.locator("dialog .problem")).to_be_visible()
    confirm(page, "Cancel")
    assert rig.api.total("jobs") == 2

    cancel_then_confirm(rig, page, button(page, "Purge"), "Purge", "jobs")
    expect(page.get_by_text("No messages.")).to_be_visible()
    assert (rig.api.total("jobs"), rig.api.queues()) == (0, ["jobs"])
    rig.api.post("jobs", "5")
    cancel_then_confirm(rig, page, button(page, "Delete queue"), "Delete", "jobs")
    expect(page.get_by_text("No queues yet.")).to_be_visible()


def test_a_consumer_deletes_in_any_state(rig: Rig) -> None:
    messages = [{"body": 1}, {"body": 2, "deliver_in": 900}]
    rig.api.call("POST", "/v2/queues/jobs/messages", {"messages": messages})
    rig.api.claim("jobs", 1)
    page = rig.sign_in("consume", "queues/jobs")
    for left in (1, 0):
        page.locator(".messages").get_by_role("button").first.click()
        confirm(page, "Delete")
        expect(bodies(page)).to_have_count(left)
    assert rig.api.total("jobs") == 0


def test_redrive(rig: Rig) -> None:
    rig.api.call("PUT", "/v2/queues/jobs", DEAD_LETTERS)
    rig.api.post("jobs", "1", "2")
    rig.api.dead_letter("jobs", 2)
    rig.api.post("dead", "3")
    page = rig.sign_in(at="queues/dead")
    cancel_then_confirm(rig, page, button(page, "Redrive"), "Redrive", "dead")
    expect(page.locator("#notice")).to_have_text("Moved 2 messages and skipped 1.")
    expect(bodies(page)).to_have_text(["3"])
    assert rig.api.total("jobs") == 2

    # More than one step moves.
    rig.api.post("dead", *["0"] * 2499)
    button(page, "Redrive").click()
    page.get_by_label("Or move to").fill("jobs")
    confirm(page, "Redrive")
    expect(page.locator("#notice")).to_have_text("Moved 2,500 messages.")
    assert (rig.api.total("dead"), rig.api.total("jobs")) == (0, 2502)


def test_a_queue_of_sqs(rig: Rig) -> None:
    api = rig.open_node()
    name = "n" * 75 + ".fifo"
    attributes = {"FifoQueue": "true", "ContentBasedDeduplication": "true"}
    url = api.sqs("CreateQueue", QueueName=name, Attributes=attributes)["QueueUrl"]
    for body in ("first", "second"):
        api.sqs("SendMessage", QueueUrl=url, MessageBody=body, MessageGroupId="g")
    api.sqs("ReceiveMessage", QueueUrl=url, VisibilityTimeout=3600)

    page = rig.open(api.url)
    expect(cell(page, "Claimed")).to_have_text("1")
    page.get_by_role("link", name=name).click()
    expect(bodies(page)).to_have_text(['"first"', '"second"'])
    badges = ["in flight", "free", "behind its group"]
    expect(page.locator(".messages .badge:visible")).to_have_text(badges)

    page.locator(".messages").get_by_role("button").first.click()
    expect(page.get_by_role("dialog")).to_contain_text("A worker has claimed it")
    confirm(page, "Delete")
    expect(bodies(page)).to_have_text(['"second"'])
