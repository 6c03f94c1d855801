"""Small screens, long text and the dark theme."""

from playwright.sync_api import Page, expect

from hook import Hook
from pages import bodies, button, go_to
from rig import Rig

WIDTHS = (320, 800, 1200)


def fits(page: Page) -> None:
    outside = """[...document.querySelectorAll('body *')]
        .filter(element => element.getBoundingClientRect().right > innerWidth + 0.5)
        .map(element => element.outerHTML)"""
    for width in WIDTHS:
        page.set_viewport_size({"width": width, "height": 640})
        assert not (found := page.evaluate(outside)), (width, found[-1][:200])
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_every_page_fits(rig: Rig) -> None:
    queue = "w" * 64
    long = "w" * 128
    hook = rig.cleanup.enter_context(Hook(status=204))
    rig.api.call("PUT", f"/v2/queues/{queue}", {long: long, "_dead_letter_queue": "d" * 64})
    rig.api.call("POST", f"/v2/queues/{queue}/subscriptions", {"subscriber": f"{hook.url}/{long}"})
    message = {"body": "w" * 2000, "group": long, "attributes": {long: long}}
    rig.api.call("POST", f"/v2/queues/{queue}/messages", {"messages": [message]})
    rig.api.fail(queue, error=long)
    token = {"project": long, "role": "read", "description": long, "sqs": True, "ttl": 600}
    rig.cluster.admin().call("POST", "/admin/tokens", token)

    page = rig.sign_in("admin")
    expect(page.locator(".node")).to_have_count(3)
    for section in ("Overview", "Projects", "Tokens", "Queues"):
        go_to(page, section)
        expect(page.locator("tbody tr").first).to_be_visible()
        fits(page)

    page.get_by_role("link", name=queue).click()
    expect(bodies(page)).to_have_count(1)
    expect(page.locator(".subscriptions tbody tr")).to_have_count(1)
    for opener in ("Post message", "Edit settings"):
        button(page, opener).click()
        fits(page)
        assert page.locator("dialog").evaluate("it => it.scrollWidth <= it.clientWidth")
        page.keyboard.press("Escape")


def test_the_dark_theme(rig: Rig) -> None:
    page = rig.open(color_scheme="dark")
    dark = page.evaluate("getComputedStyle(document.body).backgroundColor")
    page.emulate_media(color_scheme="light")
    expect(page.locator("body")).not_to_have_css("background-color", dark)
