"""Finding things on the console's pages, and the steps that many tests take."""

import re

from playwright.sync_api import Locator, Page, expect

from rig import Rig

MARKUP = "<img src=x onerror=document.title=1><script>document.title=1</script></pre><b>&amp;"
DEAD_LETTERS = {"_max_claim_count": 1, "_dead_letter_queue": "dead"}


def button(scope: Page | Locator, name: str) -> Locator:
    return scope.get_by_role("button", name=name, exact=True)


def field(page: Page, label: str) -> Locator:
    """A field of the open dialog."""
    return page.get_by_role("dialog").get_by_label(label, exact=True)


def confirm(page: Page, verb: str) -> None:
    button(page.get_by_role("dialog"), verb).click()
    expect(page.locator("dialog")).to_have_count(0)


def refuse(page: Page, verb: str, complaint: str) -> None:
    """Submits the open dialog, which must stay open and complain."""
    button(page.get_by_role("dialog"), verb).click()
    expect(page.locator("dialog .problem")).to_contain_text(complaint)


def cancel_then_confirm(rig: Rig, page: Page, opener: Locator, verb: str, queue: str) -> None:
    before = rig.api.total(queue)
    opener.click()
    expect(button(page, "Cancel")).to_be_focused()
    confirm(page, "Cancel")
    assert rig.api.total(queue) == before, "it did not wait to be confirmed"
    opener.click()
    confirm(page, verb)


def go_to(page: Page, section: str) -> None:
    link = page.locator("#sections").get_by_role("link", name=section)
    link.click()
    expect(link).to_have_attribute("aria-current", "page")


def bodies(page: Page) -> Locator:
    return page.locator(".messages pre")


def names(page: Page) -> Locator:
    return page.locator(".queues tbody th")


def row(page: Page, text: str) -> Locator:
    return page.locator("tbody tr", has_text=text)


def cell(scope: Page | Locator, column: str) -> Locator:
    return scope.locator(f'td[data-label="{column}"]')


def fact(scope: Page | Locator, name: str) -> Locator:
    return scope.locator(f'dt:text-is("{name}") + dd')


def state_tab(page: Page, state: str) -> Locator:
    return page.get_by_role("tab", name=re.compile(f"^{state}"))


def no_markup(page: Page) -> None:
    """Nothing of `MARKUP` has become an element."""
    expect(page.locator("img[src=x], body script, b:text-is('&')")).to_have_count(0)
