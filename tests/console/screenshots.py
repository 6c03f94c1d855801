"""Pictures of a busy cluster, in light and dark and on a narrow screen."""

import json
import math
import random
import time
from pathlib import Path

from playwright.sync_api import expect

from hook import Hook
from pages import button, field, go_to, state_tab
from rig import Rig

LOAD_TIME_S = 40
WIDTH = 1280
HEIGHT = 720
# Messages posted and taken in each round, on average.
TRAFFIC = {
    "emails": (14, 15),
    "invoices": (5, 4),
    "orders": (18, 15),
    "thumbnails": (8, 14),
    "webhooks": (10, 9),
}


def take(rig: Rig, directory: Path) -> None:
    api = rig.api
    dice = random.Random(1)

    def bodies(count: int) -> list[str]:
        return [
            json.dumps({"order": dice.randrange(10**6), "total": dice.randrange(9999) / 100})
            for _ in range(count)
        ]

    api.call(
        "PUT", "/v2/queues/orders", {"_max_claim_count": 1, "_dead_letter_queue": "orders-dead"}
    )
    api.call("PUT", "/v2/queues/webhooks", {"_default_message_delay": 5})
    api.post("thumbnails", *bodies(420))
    api.post("orders", *bodies(60))

    api.set_metadata("orders", {"owner": "checkout"})
    for path, status in (("shipping", 204), ("audit", 503)):
        hook = rig.cleanup.enter_context(Hook(status))
        subscription = {"subscriber": f"{hook.url}/{path}", "ttl": 86400 * 30}
        api.call("POST", "/v2/queues/orders/subscriptions", subscription)
    urgent = {"body": {"order": 1042}, "priority": 9, "attributes": {"trace": "4bf92f35"}}
    api.call("POST", "/v2/queues/orders/messages", {"messages": [urgent]})
    api.fail("orders", error="the card was declined", dead_letter="true")

    page = rig.sign_in("admin", viewport={"width": WIDTH, "height": HEIGHT})
    held: dict[str, list[str]] = {}
    started = time.monotonic()
    while (elapsed := time.monotonic() - started) < LOAD_TIME_S:
        if dice.random() < 0.15:
            api.post("orders", *bodies(2))
            api.dead_letter("orders", 2)

        for phase, (queue, (posted, taken)) in enumerate(TRAFFIC.items()):
            api.post(
                queue,
                *bodies(1 + int(posted * (1 + 0.8 * math.sin(elapsed / (4 + phase) + 2 * phase)))),
            )
            if held.get(queue):
                api.call("DELETE", f"/v2/queues/{queue}/messages?ids={','.join(held[queue])}")
            held[queue] = [
                message["id"] for message in api.claim(queue, taken + dice.randint(-2, 2))
            ]
        page.wait_for_timeout(1000 * (0.5 - (time.monotonic() - started) % 0.5))

    def shoot(name: str) -> None:
        is_dialog = page.locator("dialog[open]").count() > 0
        for look, width in (("light", WIDTH), ("dark", WIDTH), ("narrow", 390)):
            page.emulate_media(color_scheme="dark" if look == "dark" else "light")
            page.set_viewport_size({"width": width, "height": HEIGHT})
            page.screenshot(path=directory / f"{name}-{look}.png", full_page=not is_dialog)
        page.set_viewport_size({"width": WIDTH, "height": HEIGHT})

    shoot("overview")
    page.get_by_role("link", name="orders", exact=True).click()
    state_tab(page, "Dead").click()
    expect(page.locator(".last-error").first).to_be_visible()
    expect(page.locator(".subscriptions tbody tr")).to_have_count(2)
    shoot("queue")
    for name, opener in (("post", "Post message"), ("settings", "Edit settings")):
        button(page, opener).click()
        shoot(name)
        page.keyboard.press("Escape")

    for section in ("Queues", "Projects", "Tokens"):
        go_to(page, section)
        expect(page.locator("tbody tr").first).to_be_visible()
        shoot(section.lower())

    button(page, "New token").click()
    field(page, "Description").fill("the checkout's workers")
    field(page, "With keys for SQS").check()
    shoot("new-token")
    button(page, "Create").click()
    expect(field(page, "Token")).to_be_visible()
    shoot("secrets")
    button(page, "Done").click()
    button(page, "Sign out").click()
    shoot("sign-in")
