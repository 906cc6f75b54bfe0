import contextlib

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.processes import CHROMIUM

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    """Playwright holds the thread's event loop, so it must not outlive its module."""
    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=CHROMIUM)
        with contextlib.closing(launched):
            yield launched


@contextlib.contextmanager
def _watched_page(browser, **options):
    """A script error, a breach of the page's policy or a request to another host fails the test."""
    page, faults = browser.new_page(timezone_id="Asia/Kolkata", **options), []
    page.set_default_timeout(30_000)
    page.on("pageerror", faults.append)
    page.on("console", lambda m: "Content Security Policy" in m.text and faults.append(m.text))
    page.on(
        "request", lambda r: "//127.0.0.1:" in r.url or r.url[:5] == "data:" or faults.append(r)
    )
    with contextlib.closing(page):
        yield page
    assert faults == []


@pytest.fixture
def page(browser):
    """A page in real Chromium."""
    with _watched_page(browser, viewport={"width": 1280, "height": 800}) as opened:
        yield opened


@pytest.fixture
def phone(browser):
    with _watched_page(browser, viewport={"width": 320, "height": 700}, has_touch=True) as opened:
        yield opened
