"""What each test gets: a project of its own, and browser tabs that are watched for misbehaviour."""

import uuid
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from playwright.sync_api import Browser, Page, Route, expect

from nodes import WAIT_MAX_S, Client, Cluster

SOURCE = Path(__file__).resolve().parents[2] / "crates/rest/console"
POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)
REPORT_VIOLATIONS = (
    "addEventListener('securitypolicyviolation', "
    "e => console.error('violated', e.violatedDirective))"
)


def serve_source(route: Route) -> None:
    name = route.request.url.partition("/console/")[2].partition("#")[0] or "index.html"
    route.fulfill(path=SOURCE / name, headers={"Content-Security-Policy": POLICY})


class Rig:
    def __init__(
        self,
        browser: Browser,
        cluster: Cluster,
        from_source: bool,
        project: str = "",
        queue_count: int = 0,
    ) -> None:
        self.browser = browser
        self.cluster = cluster
        self.from_source = from_source
        self.project = project or uuid.uuid4().hex
        self.queue_count = queue_count
        self.cleanup = ExitStack()
        self.complaints: list[str] = []
        self.api = Client(cluster.admin().url, self.token("full"))

    def token(self, role: str) -> str:
        return str(
            self.cluster.admin().call(
                "POST", "/admin/tokens", {"project": self.project, "role": role}
            )["token"]
        )

    def open_node(self, *flags: str) -> Client:
        """Starts a lone node that asks for no token."""
        directory = self.cluster.processes.directory / self.project
        node = Cluster(self.cluster.binary, directory, 1, "", *flags)
        self.cleanup.callback(node.stop)
        node.start()
        return node.admin()

    def open(self, url: str = "", at: str = "", **options: Any) -> Page:
        """`at` is the page's address in the console, such as `queues/jobs`."""
        url = url or self.api.url
        context = self.browser.new_context(**{"timezone_id": "UTC", **options})
        self.cleanup.callback(context.close)
        context.set_default_timeout(WAIT_MAX_S * 1000)
        context.add_init_script(REPORT_VIOLATIONS)
        if self.from_source:
            context.route(f"{url}/console/**", serve_source)
        page = context.new_page()

        def on_request(request: Any) -> None:
            if not request.url.startswith(f"{url}/"):
                self.complaints.append(f"an outside request: {request.url}")

        def on_console(message: Any) -> None:
            # Chromium logs each refused request, and tests cause those on purpose.
            if message.type == "error" and not message.text.startswith("Failed to load resource"):
                self.complaints.append(message.text)

        context.on("request", on_request)
        page.on("console", on_console)
        page.on("pageerror", lambda error: self.complaints.append(f"uncaught: {error}"))
        reply = page.goto(f"{url}/console/" + (f"#/{at}" if at else ""))
        assert reply and reply.headers.get("content-security-policy") == POLICY, (
            "the page lacks its policy"
        )
        return page

    def sign_in(self, role: str = "full", at: str = "", url: str = "", **options: Any) -> Page:
        page = self.open(url, at, **options)
        give_token(page, self.token(role))
        expect(page.locator("#account .badge")).to_be_visible()
        expect(page.locator("#connection")).to_have_text("Live")
        return page


def give_token(page: Page, token: str) -> None:
    page.get_by_label("Token", exact=True).fill(token)
    page.keyboard.press("Enter")
