import pytest
from playwright.sync_api import expect

from support.dashboard import chromium

expect.set_options(timeout=30_000)


@pytest.fixture
def new_page():
    """Makes pages that note each error and request."""
    with chromium() as browser:

        def make(**options):
            usual = {"viewport": {"width": 1280, "height": 800}, "locale": "en-GB", "timezone_id": "Asia/Kolkata"}
            page = browser.new_context(**usual | options).new_page()
            page.complaints, page.requested = [], []
            page.on("console", lambda line: line.type in ("error", "warning") and page.complaints.append(line.text))
            page.on("pageerror", lambda error: page.complaints.append(str(error)))
            page.on("request", lambda request: page.requested.append(request.url))
            return page

        yield make


@pytest.fixture
def page(new_page):
    return new_page()
