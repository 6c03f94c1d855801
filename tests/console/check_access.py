"""Signing in, and what each role is offered."""

from playwright.sync_api import expect

from nodes import Client
from pages import bodies, button, go_to, names
from rig import Rig, give_token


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
    managing = ["Post message", "Redrive", "Purge", "Delete queue", "Edit settings", "Subscribe"]
    everything = [*managing, "Refresh", "Delete"]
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
        for_admins = ["Projects", "Tokens"] if role == "admin" else []
        expect(page.locator("#sections a")).to_have_text(["Overview", "Queues", *for_admins])
        expect(page.get_by_role("region", name="Cluster")).to_have_count(int(role == "admin"))
        expect(button(page, "Switch")).to_have_count(int(role == "admin"))

        go_to(page, "Queues")
        expect(button(page, "New queue")).to_have_count(int(offered == everything))
        page.get_by_role("link", name="jobs").click()
        expect(bodies(page)).to_have_count(1)
        expect(page.locator("main").get_by_role("button")).to_have_text(offered)
        expect(page.locator("#connection")).to_have_text("Live")
        go_to(page, "Overview")
        button(page, "Sign out").click()


def test_a_producer_can_only_post(rig: Rig) -> None:
    page = rig.sign_in("produce", "queues/jobs")
    expect(page.locator("main button")).to_have_text(["Add attribute", "Post"])
    page.get_by_label("Queue", exact=True).fill("jobs")
    page.get_by_label("Body").fill("1")
    button(page, "Post").click()
    expect(page.locator("#notice")).to_have_text("Posted a message to jobs.")
    assert rig.api.total("jobs") == 1


def test_a_monitor_sees_only_the_nodes(rig: Rig) -> None:
    page = rig.sign_in("monitor", "tokens")
    expect(page.locator(".node")).to_have_count(3)
    expect(page.locator("#sections a")).to_have_text(["Overview"])
    expect(page.locator("main .panel")).to_have_count(1)
    expect(page.locator("#problems")).to_be_empty()


def test_a_link_into_another_project_is_refused(rig: Rig) -> None:
    rig.api.post("jobs", "1")
    page = rig.open(at="queues/jobs?project=other")
    give_token(page, rig.api.token)
    expect(page.locator("main")).to_have_text(
        f'This address is in the project "other", but your token is for "{rig.project}".'
    )
    go_to(page, "Overview")
    expect(names(page)).to_have_text(["jobs"])


def test_an_open_node_with_small_pages(rig: Rig) -> None:
    url = rig.open_node("--max-page-limit", "10").url
    Client(url).post("in-default", "1")
    Client(url, project="other").post("in-other", "1")
    page = rig.open(url)
    expect(names(page)).to_have_text(["in-default"])
    expect(page.locator(".node")).to_have_count(1)
    expect(button(page, "Sign out")).to_have_count(0)

    page.get_by_label("Project", exact=True).fill("other")
    button(page, "Switch").click()
    expect(names(page)).to_have_text(["in-other"])
    page.reload()
    expect(names(page)).to_have_text(["in-other"])
    page.get_by_role("link", name="in-other").click()
    expect(bodies(page)).to_have_text(["1"])
    expect(page.get_by_text("No subscriptions.")).to_be_visible()

    go_to(page, "Tokens")
    expect(page.locator("main .problem")).to_contain_text("asks for no token")
