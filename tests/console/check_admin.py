"""What an admin does: projects, tokens and keys for SQS."""

from datetime import datetime
from urllib.error import HTTPError

from playwright.sync_api import expect

from nodes import Client
from pages import MARKUP, bodies, button, cell, confirm, field, no_markup, refuse, row
from rig import Rig


def is_valid(rig: Rig, token: str) -> bool:
    try:
        Client(rig.api.url, token).queues()
    except HTTPError as error:
        assert error.code == 401
        return False
    return True


def test_an_admin_changes_project(rig: Rig) -> None:
    admin = rig.cluster.admin()
    other = f"<img src=x>/?#%&{rig.project}"
    made = admin.call("POST", "/admin/tokens", {"project": other, "role": "full"})
    theirs = Client(admin.url, made["token"])
    theirs.post("jobs", '"theirs"')
    rig.api.post("jobs", '"ours"')

    page = rig.sign_in("admin", "projects")
    expect(cell(row(page, other), "Queues")).to_have_text("1")
    page.get_by_role("link", name=other).click()
    picker = page.get_by_label("Project", exact=True)
    expect(picker).to_have_value(other)
    page.get_by_role("link", name="jobs").click()
    page.reload()
    expect(bodies(page)).to_have_text(['"theirs"'])
    button(page, "Purge").click()
    confirm(page, "Purge")
    assert (theirs.total("jobs"), rig.api.total("jobs")) == (0, 1)

    picker.fill(rig.project)
    expect(page.locator(f'datalist option[value="{other}"]')).to_have_count(1)
    no_markup(page)
    picker.press("Enter")
    expect(cell(page, "Total")).to_have_text("1")

    # The way back leads to the other project, and not to this one's queue of that name.
    page.go_back()
    expect(page.get_by_text("No messages.")).to_be_visible()
    expect(picker).to_have_value(other)

    picker.fill("..")
    picker.press("Enter")
    expect(page.locator("#problems")).to_contain_text("cannot address")


def test_a_token_with_keys_is_made_and_revoked(rig: Rig) -> None:
    page = rig.sign_in("admin", "tokens", permissions=["clipboard-read", "clipboard-write"])
    page.get_by_label("Filter").fill(rig.project)
    expect(page.locator("tbody tr")).to_have_count(2)
    button(page, "New token").click()
    field(page, "Role").select_option("consume")
    field(page, "Description").fill(MARKUP)
    field(page, "Expires in").fill("2")
    field(page, "With keys for SQS").check()
    button(page, "Create").click()

    secret = field(page, "Token").input_value()
    key_id = field(page, "Access key id").input_value()
    secret_key = field(page, "Secret access key").input_value()
    button(page, "Copy: Secret access key").click()
    assert secret_key and page.evaluate("navigator.clipboard.readText()") == secret_key
    confirm(page, "Done")
    expect(button(page, "New token")).to_be_focused()

    who = Client(rig.api.url, secret).call("GET", "/whoami")
    assert (who["project"], who["role"]) == (rig.project, "consume")
    listed = row(page, key_id)
    expect(cell(listed, "Description")).to_have_text(MARKUP)
    created = datetime.fromisoformat(cell(listed, "Created").inner_text())
    expires = datetime.fromisoformat(cell(listed, "Expires").inner_text())
    assert (expires - created).total_seconds() == 2 * 86400
    assert secret not in page.content() and secret_key not in page.content()

    listed.get_by_role("button").click()
    expect(page.get_by_role("dialog")).to_contain_text(MARKUP)
    no_markup(page)
    confirm(page, "Cancel")
    assert is_valid(rig, secret)
    listed.get_by_role("button").click()
    confirm(page, "Revoke")
    expect(listed).to_have_count(0)
    assert not is_valid(rig, secret)


def test_a_monitor_token_is_made(rig: Rig) -> None:
    page = rig.sign_in("admin", "tokens")
    button(page, "New token").click()
    field(page, "Role").select_option("monitor")
    button(page, "Create").click()
    monitor = Client(rig.api.url, field(page, "Token").input_value())
    expect(field(page, "Access key id")).to_have_count(0)
    assert monitor.call("GET", "/whoami")["role"] == "monitor"


def test_a_revocation_cascades_only_if_asked(rig: Rig) -> None:
    page = rig.sign_in("admin", "tokens")
    for cascades in (False, True):
        request = {"project": rig.project, "role": "admin"}
        parent = rig.cluster.admin().call("POST", "/admin/tokens", request)
        child = Client(rig.api.url, parent["token"]).call("POST", "/admin/tokens", request)

        button(page, "Refresh").click()
        expect(row(page, child["id"])).to_contain_text(f"made by {parent['id']}")
        button(page, f"Revoke {parent['id']}").click()
        page.get_by_label("Also end the tokens").set_checked(cascades)
        confirm(page, "Revoke")
        notice = "Revoked 2 tokens" if cascades else "Revoked the token"
        expect(page.locator("#notice")).to_contain_text(notice)
        expect(button(page, f"Revoke {parent['id']}")).to_have_count(0)
        expect(row(page, child["id"])).to_have_count(int(not cascades))
        assert is_valid(rig, child["token"]) != cascades


def test_a_cascade_that_fell_short_is_no_success(rig: Rig) -> None:
    """The real reply is changed to what a token from before the upgrade, or an old node, gives."""
    headers: dict[str, str] = {}
    page = rig.sign_in("admin", "tokens")
    page.route(
        "**/admin/tokens/*cascade=true",
        lambda route: route.fulfill(response=route.fetch(), headers=headers),
    )
    for reach, cause in (("partial", "before the upgrade"), ("", "needs an upgrade")):
        headers = {"X-Cascade": reach} if reach else {}
        made = rig.cluster.admin().call("POST", "/admin/tokens", {"role": "read"})
        button(page, "Refresh").click()
        button(page, f"Revoke {made['id']}").click()
        page.get_by_label("Also end the tokens").check()
        refuse(page, "Revoke", cause)
        confirm(page, "Cancel")


def test_tokens_are_paged(rig: Rig) -> None:
    for _ in range(50):
        rig.token("read")
    page = rig.sign_in("admin", "tokens")
    page.get_by_label("Filter").fill(rig.project.upper())
    expect(cell(page, "Project")).to_have_text([rig.project] * 50)
    expect(page.locator("#token-count")).to_contain_text("52 of")
    button(page, "Next").click()
    expect(cell(page, "Role")).to_have_text(["read", "full"])
    expect(button(page, "Next")).to_be_disabled()
