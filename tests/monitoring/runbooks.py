"""Holds the alert rules and docs/alerts.md together."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGE_URL = "file:///usr/share/doc/quorate/docs/alerts.md"


def split_by_name(pattern: str, text: str) -> dict[str, str]:
    """What follows each match, by the match's group."""
    parts = re.split(pattern, text, flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def problems() -> Iterator[str]:
    page = (ROOT / "docs/alerts.md").read_text()
    sections = split_by_name(r"^### (\w+)$", page)
    rules = split_by_name(r"- alert: (\w+)$", (ROOT / "deploy/prometheus/alerts.yml").read_text())

    for name in rules.keys() ^ sections.keys():
        yield f"{name} has a rule or a section, but not both"
    for name in rules.keys() & sections.keys():
        if f"runbook_url: {PAGE_URL}#{name.lower()}\n" not in rules[name]:
            yield f"the rule {name} does not link to its section"
        (severity,) = re.findall(r"severity: (\w+)", rules[name])
        for part in (f"**{severity.capitalize()}.** ", "- **Look at** ", "- **Do:** "):
            if part not in sections[name]:
                yield f"the section {name} lacks {part!r}"

    for target, anchor in re.findall(r"\]\(([\w.-]*)#([\w-]+)\)", page):
        if anchor not in anchors(ROOT / "docs" / (target or "alerts.md")):
            yield f"the link to {target}#{anchor} leads nowhere"


if __name__ == "__main__":
    sys.exit("\n".join(problems()) or None)
