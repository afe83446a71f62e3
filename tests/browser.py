"""Headless Chromium for tests and benchmarks. A test module imports ``browser`` and ``page``."""

import contextlib
import shutil
from urllib.parse import urlsplit

import pytest

_NAMES = ("chromium", "chromium-browser", "google-chrome", "chrome")
_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def find_chromium():
    return next(filter(None, map(shutil.which, _NAMES)), None)


@contextlib.contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=find_chromium(), args=_QUIET) as browser,
    ):
        yield browser


@contextlib.contextmanager
def offline_page(browser, width=1400, height=900):
    """A page that reaches only files and loopback. ``page.problems`` lists what went wrong."""

    def is_remote(url):
        return url.startswith("http") and urlsplit(url).hostname not in ("127.0.0.1", "localhost")

    def refuse(route):
        page.problems.append(f"asked the network for {route.request.url}")
        route.abort()

    with browser.new_context(viewport={"width": width, "height": height}) as context:
        page = context.new_page()
        page.problems = []
        page.set_default_timeout(60_000)
        page.route(is_remote, refuse)
        page.on("pageerror", lambda error: page.problems.append(f"script error: {error}"))
        yield page


@pytest.fixture(scope="module")
def browser():
    """One per module: Playwright's event loop would be in the way of other tests."""
    pytest.importorskip("playwright")
    if find_chromium() is None:
        pytest.skip("there is no Chromium on PATH")
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """Fails the test if a script fails or the page needs the network."""
    with offline_page(browser) as page:
        yield page
        assert page.problems == []
