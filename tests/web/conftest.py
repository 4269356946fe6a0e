import shutil
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

PATIENCE_MS = 60_000  # it only ends a test that hangs
FLAGS = ["--disable-gpu", "--disable-quic", "--mute-audio"]


@pytest.fixture(scope="module")
def browser():
    """Not for the whole session: Playwright's event loop would keep other tests from theirs."""
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=FLAGS)


@pytest.fixture
def visit(browser):
    """Opens a page, which must log no error but those `expected`, and stay on its own server."""
    faults, contexts = [], []

    def open_page(address, expected=(), script="", **options):
        contexts.append(browser.new_context(**options))
        page, host = contexts[-1].new_page(), urlsplit(address).netloc
        page.set_default_timeout(PATIENCE_MS)

        def logged(message):
            if message.type == "error" and not any(part in message.text for part in expected):
                faults.append(message.text)

        def went(request):
            if urlsplit(request.url).netloc != host and not request.url.startswith("data:"):
                faults.append(request.url)

        page.on("console", logged)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("request", went)
        page.on("websocket", went)
        page.add_init_script(script)
        page.goto(address)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not faults
