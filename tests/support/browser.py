"""Chromium, which must meet no error in a script and ask nothing of another machine."""

from contextlib import contextmanager
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

from tests.support.system import program

expect.set_options(timeout=60_000)


@contextmanager
def browsing(width, **options):
    chromium, complaints = program("chromium"), []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": width, "height": 800}, **options)
        page.set_default_timeout(90_000)
        page.on("pageerror", complaints.append)
        page.on(
            "request", lambda r: urlsplit(r.url).hostname == "127.0.0.1" or complaints.append(r)
        )
        yield page
    assert not complaints
