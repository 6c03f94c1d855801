"""The console with no mouse."""

from playwright.sync_api import Locator, Page, expect

from pages import bodies, button, names, row, state_tab
from rig import Rig


def tab_to(page: Page, target: Locator) -> None:
    expect(target).to_be_visible()
    for _ in range(40):
        if target.evaluate("element => element === document.activeElement"):
            return
        page.keyboard.press("Tab")
    raise AssertionError(f"Tab does not reach {target}")


def press(page: Page, target: Locator) -> None:
    tab_to(page, target)
    page.keyboard.press("Enter")


def test_from_signing_in_to_a_purge(rig: Rig) -> None:
    rig.api.post("jobs", "1")
    page = rig.open()
    expect(page.get_by_label("Token", exact=True)).to_be_focused()
    page.keyboard.insert_text(rig.api.token)
    page.keyboard.press("Enter")
    press(page, page.get_by_role("link", name="jobs"))

    for opener in ("Post message", "Purge", "Edit settings", "Subscribe"):
        press(page, button(page, opener))
        expect(page.locator("dialog :focus")).to_have_count(1)
        page.keyboard.press("Escape")
        expect(page.locator("dialog")).to_have_count(0)
        expect(button(page, opener)).to_be_focused()

    page.reload()
    press(page, button(page, "Purge"))
    press(page, button(page.get_by_role("dialog"), "Purge"))
    expect(page.get_by_text("No messages.")).to_be_visible()


def test_the_focus_outlasts_changes_to_a_table(rig: Rig) -> None:
    rig.api.post("job-a", "1", "2")
    rig.api.post("job-b", "1")
    rig.api.post("mail", "1")
    page = rig.sign_in(at="queues")
    page.keyboard.type("/job")
    expect(names(page)).to_have_count(2)
    press(page, button(page, "Total"))
    expect(page.locator("[aria-sort]")).to_have_text("Total")
    expect(button(page, "Total")).to_be_focused()

    link = page.get_by_role("link", name="job-b")
    tab_to(page, link)
    rig.api.post("job-b", "2", "3")
    expect(names(page)).to_have_text(["job-b", "job-a"])
    expect(link).to_be_focused()
    rig.api.call("DELETE", "/v2/queues/job-b")
    expect(row(page, "job-a")).to_be_focused()


def test_states_and_deletes(rig: Rig) -> None:
    rig.api.post("jobs", "1", "2", "3")
    rig.api.claim("jobs", 1)
    page = rig.sign_in(at="queues/jobs")
    tab_to(page, state_tab(page, "All"))
    for key, state, shown in [
        ("End", "Dead", 0),
        ("ArrowRight", "All", 3),
        ("ArrowRight", "Free", 2),
    ]:
        page.keyboard.press(key)
        expect(state_tab(page, state)).to_be_focused()
        expect(bodies(page)).to_have_count(shown)

    # The button that opened the dialog goes with its message.
    next_message = page.locator(".messages li", has=page.locator("pre:text-is('3')"))
    for successor in (next_message, page.get_by_role("region", name="Messages")):
        press(page, page.locator(".messages").get_by_role("button").first)
        press(page, button(page.get_by_role("dialog"), "Delete"))
        expect(successor).to_be_focused()
