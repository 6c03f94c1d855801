"""Subscriptions, and their failures."""

import re

from playwright.sync_api import expect

from hook import Hook
from pages import button, cell, confirm, field, refuse
from rig import Rig


def test_a_subscriber_fails_and_recovers(rig: Rig) -> None:
    hook = rig.cleanup.enter_context(Hook(status=503))
    policy = {"retries_with_no_delay": 0, "minimum_delay": 1, "minimum_delay_retries": 100}
    rig.api.call("PUT", "/v2/queues/jobs", {"_retry_policy": policy})
    page = rig.sign_in(at="queues/jobs")
    button(page, "Subscribe").click()
    field(page, "Subscriber").fill("nowhere")
    refuse(page, "Subscribe", "subscriber")
    # A URL cannot hold a tag, but these would change if they were read as markup.
    url = f"{hook.url}/?&lt;b&gt;&amp;"
    field(page, "Subscriber").fill(url)
    field(page, "Time to live").fill("90000")
    confirm(page, "Subscribe")
    expect(page.locator(".subscriptions tbody th")).to_have_text([url])
    expect(cell(page, "Ends in")).to_have_text(re.compile("2[45] h"))

    rig.api.post("jobs", "1", "2")
    expect(cell(page, "Last error").locator(".bad")).to_contain_text("503")
    expect(cell(page, "Backlog")).to_have_text("2")
    expect(cell(page, "Last success")).to_have_text("never")

    hook.status = 204
    expect(cell(page, "Backlog")).to_have_text("0")
    expect(cell(page, "Last success")).to_have_text(re.compile(r"^\d{4}-"))
    expect(cell(page, "Last error").locator(".muted")).to_contain_text("503")

    button(page, "Unsubscribe").click()
    confirm(page, "Unsubscribe")
    expect(page.get_by_text("No subscriptions.")).to_be_visible()
    assert rig.api.call("GET", "/v2/queues/jobs/subscriptions")["subscriptions"] == []


def test_subscriptions_are_paged(rig: Rig) -> None:
    hook = rig.cleanup.enter_context(Hook(status=204))
    urls = [f"{hook.url}/{number}" for number in range(11)]
    for url in urls:
        rig.api.call("POST", "/v2/queues/jobs/subscriptions", {"subscriber": url})
    page = rig.sign_in(at="queues/jobs")
    subscribers = page.locator(".subscriptions tbody th")
    expect(subscribers).to_have_text(urls[:10])
    button(page, "Next").click()
    expect(subscribers).to_have_text(urls[10:])
    expect(button(page, "Next")).to_be_disabled()
