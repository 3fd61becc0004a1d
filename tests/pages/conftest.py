import shutil

import pytest
from helpers import clean_environment

from ecotone.pages import pictures

QUIET = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync",
]  # fmt: skip


@pytest.fixture(autouse=True)
def without_rendering(monkeypatch):
    """It takes seconds, and tests/results has it."""
    monkeypatch.setattr(pictures, "_rendered", lambda *_: "")


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("the pages are tried in chromium, which is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        chromium = driver.chromium.launch(
            executable_path=program, args=QUIET, env=clean_environment()
        )
        yield chromium
        chromium.close()


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a page, away from its folder. It may not complain, nor ask for anything else."""
    context, faults = browser.new_context(offline=True), []
    context.set_default_timeout(120_000)
    sent = tmp_path / "sent.html"

    def opened(path, width=1200):
        shutil.copy(path, sent)
        page = context.new_page()
        page.set_viewport_size({"width": width, "height": 900})
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        own = (sent.as_uri(), "blob:", "data:")
        page.on("request", lambda asked: asked.url.startswith(own) or faults.append(asked.url))
        page.goto(sent.as_uri())
        page.wait_for_selector("body[data-ready]")
        return page

    yield opened
    context.close()
    assert faults == []
