"""Pictures of a busy cluster, in light and dark and on a narrow screen."""

import json
import math
import random
import time
from pathlib import Path

from playwright.sync_api import expect

from rig import Rig

LOAD_TIME_S = 60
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

    page = rig.sign_in("admin", viewport={"width": 1200, "height": 680})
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
        for look, width in (("light", 1200), ("dark", 1200), ("narrow", 390)):
            page.emulate_media(color_scheme="dark" if look == "dark" else "light")
            page.set_viewport_size({"width": width, "height": 680})
            page.screenshot(path=directory / f"{name}-{look}.png", full_page=name != "post")
        page.set_viewport_size({"width": 1200, "height": 680})

    shoot("overview")
    page.get_by_role("link", name="orders", exact=True).click()
    expect(page.locator(".messages li")).to_have_count(10)
    shoot("queue")
    page.get_by_role("button", name="Post message").click()
    shoot("post")
    page.keyboard.press("Escape")
    page.get_by_role("button", name="Sign out").click()
    shoot("sign-in")
