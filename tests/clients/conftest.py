import shutil

import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture
def page():
    """A page in real Chromium. A script error or a request to another host fails the test."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        opened, faults = browser.new_page(viewport={"width": 1280, "height": 800}), []
        opened.set_default_timeout(20_000)
        opened.on("pageerror", faults.append)
        opened.on("request", lambda r: "//127.0.0.1:" in r.url or faults.append(r.url))
        yield opened
        browser.close()
    assert faults == []
