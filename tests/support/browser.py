"""Headless Chromium, with WebGL in software."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.support.live import PASSWORD
from tests.support.needs import program

_FLAGS = [
    "--use-angle=swiftshader",
    "--enable-unsafe-swiftshader",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    # No page under test may reach past this machine.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def open_page(locale="en-US", width=1100, height=760):
    """A page whose `problems` lists console errors, exceptions and failed requests."""
    chromium = program("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=_FLAGS)
        page = browser.new_page(locale=locale, viewport={"width": width, "height": height})
        page.set_default_timeout(120_000)
        page.problems = problems = []
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("console", lambda line: line.type == "error" and problems.append(line.text))
        page.on("response", lambda r: r.status >= 400 and problems.append(f"{r.status} {r.url}"))
        try:
            yield page
        finally:
            browser.close()


def sign_in(page, site):
    page.goto(f"{site.url}/admin/login/")
    page.fill("#id_username", "admin")
    page.fill("#id_password", PASSWORD)
    page.click("[type=submit]")
    page.wait_for_url(lambda url: "/login/" not in url)
