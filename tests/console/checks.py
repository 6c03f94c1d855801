"""The tests. None sleeps: each waits for what it expects."""

import json
import re

from playwright.sync_api import Locator, Page, expect

from nodes import Client, Cluster
from rig import Rig, give_token

MARKUP = "<img src=x onerror=document.title=1><script>document.title=1</script></pre><b>&amp;"
DEAD_LETTERS = {"_max_claim_count": 1, "_dead_letter_queue": "dead"}


def button(scope: Page | Locator, name: str) -> Locator:
    return scope.get_by_role("button", name=name, exact=True)


def confirm(page: Page, verb: str) -> None:
    button(page.get_by_role("dialog"), verb).click()
    expect(page.locator("dialog")).to_have_count(0)


def cancel_then_confirm(rig: Rig, page: Page, opener: Locator, verb: str, queue: str) -> None:
    before = rig.api.total(queue)
    opener.click()
    expect(button(page, "Cancel")).to_be_focused()
    confirm(page, "Cancel")
    assert rig.api.total(queue) == before, "it did not wait to be confirmed"
    opener.click()
    confirm(page, verb)


def bodies(page: Page) -> Locator:
    return page.locator(".messages pre")


def names(page: Page) -> Locator:
    return page.locator(".queues tbody th")


def test_sign_in_and_out(rig: Rig) -> None:
    page = rig.open()
    give_token(page, "not-a-token-🦀")
    expect(page.locator("form .problem")).to_be_visible()
    assert page.evaluate("sessionStorage.length") == 0
    give_token(page, rig.cluster.admin_token)
    expect(page.locator("#account .badge")).to_have_text("admin")
    page.reload()
    expect(page.locator(".node")).to_have_count(3)
    assert page.evaluate("localStorage.length + document.cookie.length") == 0
    button(page, "Sign out").click()
    expect(button(page, "Sign in")).to_be_visible()
    expect(page.locator(".node")).to_have_count(0)
    assert page.evaluate("sessionStorage.length") == 0


def test_a_revoked_token_signs_out(rig: Rig) -> None:
    admin = rig.cluster.admin()
    made = admin.call("POST", "/admin/tokens", {"project": rig.project, "role": "read"})
    page = rig.open()
    give_token(page, made["token"])
    expect(page.get_by_text("No queues yet.")).to_be_visible()
    admin.call("DELETE", f"/admin/tokens/{made['id']}")
    expect(button(page, "Sign in")).to_be_visible()
    expect(page.locator("form .problem")).to_be_visible()


def test_each_role_is_offered_what_it_may_do(rig: Rig) -> None:
    rig.api.post("jobs", "1")
    everything = ["Post message", "Redrive", "Purge", "Delete queue", "Refresh", "Delete"]
    offers = {
        "admin": everything,
        "full": everything,
        "consume": ["Refresh", "Delete"],
        "read": ["Refresh"],
    }
    page = rig.open()
    for role, offered in offers.items():
        give_token(page, rig.token(role))
        expect(names(page)).to_have_text(["jobs"])
        expect(page.get_by_role("region", name="Cluster")).to_have_count(int(role == "admin"))
        expect(button(page, "New queue")).to_have_count(int(offered == everything))
        page.get_by_role("link", name="jobs").click()
        expect(bodies(page)).to_have_count(1)
        expect(page.locator("main button:visible")).to_have_text(offered)
        page.go_back()
        expect(names(page)).to_have_count(1)
        button(page, "Sign out").click()


def test_a_producer_can_only_post(rig: Rig) -> None:
    page = rig.sign_in("produce", "jobs")
    expect(page.locator("main button")).to_have_text(["Post"])
    page.get_by_label("Queue", exact=True).fill("jobs")
    page.get_by_label("Body").fill("1")
    button(page, "Post").click()
    expect(page.locator("#notice")).to_have_text("Posted a message to jobs.")
    assert rig.api.total("jobs") == 1


def test_an_open_node_with_small_pages(rig: Rig) -> None:
    directory = rig.cluster.processes.directory / "open"
    node = Cluster(rig.cluster.binary, directory, 1, "", "--max-page-limit", "10")
    rig.cleanup.callback(node.stop)
    node.start()
    url = node.admin().url
    Client(url).post("in-default", "1")
    Client(url, project="other").post("in-other", "1")
    page = rig.open(url)
    expect(names(page)).to_have_text(["in-default"])
    expect(page.locator(".node")).to_have_count(1)
    expect(button(page, "Sign out")).to_have_count(0)

    page.get_by_label("Project").fill("other")
    button(page, "Switch").click()
    expect(names(page)).to_have_text(["in-other"])
    page.reload()
    expect(names(page)).to_have_text(["in-other"])


def test_a_queue_of_sqs(rig: Rig) -> None:
    node = Cluster(rig.cluster.binary, rig.cluster.processes.directory / "sqs", 1)
    rig.cleanup.callback(node.stop)
    node.start()
    api = node.admin()
    name = "n" * 75 + ".fifo"
    attributes = {"FifoQueue": "true", "ContentBasedDeduplication": "true"}
    url = api.sqs("CreateQueue", QueueName=name, Attributes=attributes)["QueueUrl"]
    for body in ("first", "second"):
        api.sqs("SendMessage", QueueUrl=url, MessageBody=body, MessageGroupId="g")
    api.sqs("ReceiveMessage", QueueUrl=url, VisibilityTimeout=3600)

    page = rig.open(api.url)
    expect(page.locator("td[data-label=Claimed]")).to_have_text("1")
    page.get_by_role("link", name=name).click()
    expect(bodies(page)).to_have_text(['"first"', '"second"'])
    expect(page.locator(".messages .badge:visible")).to_have_text(["in flight"])

    page.locator(".messages button").first.click()
    expect(page.get_by_role("dialog")).to_contain_text("A worker has claimed it")
    confirm(page, "Delete")
    expect(bodies(page)).to_have_text(['"second"'])


def test_figures_and_charts_are_live(rig: Rig) -> None:
    rig.api.call("PUT", "/v2/queues/jobs", {"_default_message_delay": 1})
    rig.api.call("POST", "/v2/queues/jobs/messages", {"messages": [{"body": 0, "delay": 900}]})
    page = rig.sign_in()
    expect(page.locator("td[data-label=Delayed]")).to_have_text("1")
    rig.api.call("POST", "/v2/queues/jobs/messages", {"messages": [{"body": 0, "delay": 0}] * 5})
    expect(page.locator("td[data-label=Free]")).to_have_text("5")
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
    expect(page.locator(".messages .badge:visible")).to_have_count(2)
    page.get_by_label("Claimed").uncheck()
    expect(bodies(page)).to_have_count(4)
    page.get_by_label("Delayed").uncheck()
    expect(bodies(page)).to_have_count(3)


def test_queues_are_paged_and_filtered(rig: Rig) -> None:
    queues = [f"q{number:02}" for number in range(22)]
    for queue in queues:
        rig.api.call("PUT", f"/v2/queues/{queue}")
    page = rig.sign_in()
    expect(names(page)).to_have_text(queues[:20])
    button(page, "Next").click()
    expect(names(page)).to_have_text(queues[20:])
    expect(button(page, "Next")).to_be_disabled()
    page.get_by_label("Filter by name").fill("2")
    expect(names(page)).to_have_text(["q02", "q12", "q20", "q21"])
    page.goto(f"{rig.api.url}/console/#/queues/q0")
    expect(page.get_by_text("There is no such queue.")).to_be_visible()


def test_messages_are_paged(rig: Rig) -> None:
    numbers = [str(number) for number in range(20)]
    rig.api.post("jobs", *numbers)
    page = rig.sign_in(queue="jobs")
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

    page = rig.sign_in(queue="jobs")
    expect(bodies(page)).to_have_count(len(sent))
    assert bodies(page).all_text_contents() == sent
    expect(page.locator(".messages pre *, main img, main script")).to_have_count(0)
    expect(page).to_have_title("jobs · Quorate")


def test_names_and_errors_stay_text(rig: Rig) -> None:
    page = rig.sign_in(queue="%3Ci%3Ex")
    expect(page.locator("h1")).to_have_text("<i>x")
    button(page, "Purge").click()
    button(page.get_by_role("dialog"), "Purge").click()
    expect(page.locator("dialog .problem")).to_contain_text("Invalid")
    expect(page.locator("i")).to_have_count(0)


def test_create_and_post(rig: Rig) -> None:
    page = rig.sign_in()
    button(page, "New queue").click()
    for name, complaint in [("no spaces", "Invalid"), ("..", "cannot address")]:
        page.get_by_label("Name", exact=True).fill(name)
        button(page, "Create").click()
        expect(page.locator("dialog .problem")).to_contain_text(complaint)
    page.get_by_label("Name", exact=True).fill("jobs")
    confirm(page, "Create")
    expect(page.get_by_text("No messages.")).to_be_visible()
    assert rig.api.queues() == ["jobs"]

    button(page, "Post message").click()
    page.get_by_label("Body").fill('1}, {"body": 2')
    button(page, "Post").click()
    expect(page.locator("dialog .problem")).to_contain_text("not JSON")
    body = '{"n":  9007199254740993}'
    page.get_by_label("Body").fill(body)
    page.get_by_label("Time to live").fill("5")
    button(page, "Post").click()
    expect(page.locator("dialog .problem")).to_contain_text("ttl is 5")

    page.get_by_label("Time to live").fill("7200")
    confirm(page, "Post")
    expect(bodies(page)).to_have_count(1)
    stored = rig.api.text("GET", "/v2/queues/jobs/messages")
    assert body in stored and '"ttl":7200' in stored, stored


def test_delete_and_purge(rig: Rig) -> None:
    rig.api.post("jobs", "1", "2", "3", "4")
    rig.api.claim("jobs", 1)
    page = rig.sign_in(queue="jobs")
    first = page.locator(".messages button").first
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


def test_redrive(rig: Rig) -> None:
    rig.api.call("PUT", "/v2/queues/jobs", DEAD_LETTERS)
    rig.api.post("jobs", "1", "2")
    rig.api.dead_letter("jobs", 2)
    rig.api.post("dead", "3")
    page = rig.sign_in(queue="dead")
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
    for number, (metadata, warning) in enumerate(cases):
        queue = f"jobs{number}"
        rig.api.call("PUT", f"/v2/queues/{queue}", metadata)
        page = rig.sign_in(role="read", queue=queue)
        # The figures and the warning come from the same reply.
        expect(page.locator(".figures dd").first).to_have_text("0")
        if warning:
            expect(page.locator("#policy-warning")).to_contain_text(warning)
        else:
            expect(page.locator("#policy-warning")).to_be_hidden()


def test_keyboard_alone(rig: Rig) -> None:
    def tab_to(target: Locator) -> None:
        expect(target).to_be_visible()
        for _ in range(20):
            page.keyboard.press("Tab")
            if target.evaluate("element => element === document.activeElement"):
                return
        raise AssertionError(f"Tab does not reach {target}")

    rig.api.post("jobs", "1")
    page = rig.open()
    expect(page.get_by_label("Token", exact=True)).to_be_focused()
    page.keyboard.insert_text(rig.api.token)
    page.keyboard.press("Enter")
    tab_to(page.get_by_role("link", name="jobs"))

    # The focus must outlast an update of the table.
    rig.api.post("earlier", "1")
    expect(names(page)).to_have_count(2)
    page.keyboard.press("Enter")
    tab_to(button(page, "Purge"))
    page.keyboard.press("Enter")
    page.keyboard.press("Escape")
    expect(page.locator("dialog")).to_have_count(0)
    expect(button(page, "Purge")).to_be_focused()
    page.keyboard.press("Enter")
    tab_to(button(page.get_by_role("dialog"), "Purge"))
    page.keyboard.press("Enter")
    expect(page.get_by_text("No messages.")).to_be_visible()


def test_narrow_and_dark(rig: Rig) -> None:
    def fits() -> None:
        outside = """[...document.querySelectorAll('body *')]
            .filter(element => element.getBoundingClientRect().right > 320.5)
            .map(element => element.outerHTML)"""
        assert not (found := page.evaluate(outside)), found[-1][:200]
        assert page.evaluate("document.documentElement.scrollWidth") <= 320

    queue = "w" * 64
    rig.api.post(queue, json.dumps("w" * 2000))
    page = rig.sign_in("admin", viewport={"width": 320, "height": 640}, color_scheme="dark")
    expect(names(page)).to_have_count(1)
    expect(page.locator(".node")).to_have_count(3)
    fits()
    page.get_by_role("link", name=queue).click()
    expect(bodies(page)).to_have_count(1)

    fits()
    button(page, "Post message").click()
    fits()
    background = "getComputedStyle(document.body).backgroundColor"
    dark = page.evaluate(background)
    page.emulate_media(color_scheme="light")
    expect(page.locator("body")).not_to_have_css("background-color", dark)


def test_a_lost_node_and_its_return(rig: Rig) -> None:
    cluster = rig.cluster
    leader = cluster.admin().call("GET", "/admin/cluster")["leader"]
    victim = max(node for node in cluster.founders if node != leader)
    watching, cut_off = (
        rig.sign_in("admin", url=cluster.admin(node).url) for node in (leader, victim)
    )
    expect(watching.locator(".node .leader")).to_have_count(1)
    expect(watching.locator(".node .follower")).to_have_count(2)

    rig.cleanup.callback(cluster.start)
    cluster.kill(victim)
    expect(cut_off.locator("#problems")).to_contain_text("Connection lost")
    card = watching.locator(".node", has=watching.get_by_role("heading", name=f"Node {victim}"))
    expect(card).to_contain_text("Out of touch")
    cluster.start()
    expect(cut_off.locator("#connection")).to_have_text("Live")
    expect(cut_off.locator("#problems")).to_be_empty()
    expect(card).not_to_contain_text("Out of touch")
    expect(card.locator("dd").first).to_have_text("0")
