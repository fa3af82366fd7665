"""Pages in a real browser."""

import os
import shutil

import pytest


def opened(path):
    """The text of a page that has no script and loads nothing, and the number of its pictures, which must all show."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        assert not os.environ.get("CI"), "CI needs Chromium"
        pytest.skip("no Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
    with sync_playwright() as playwright:
        page, requests = playwright.chromium.launch(executable_path=browser, args=flags).new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.resolve().as_uri())
        shown = page.evaluate("[...document.images].map(image => image.naturalWidth > 500)")
        assert all(shown)
        assert page.locator("script").count() == 0
        assert all(url.startswith(("file:", "data:")) for url in requests)
        return page.inner_text("body"), len(shown)
