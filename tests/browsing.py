"""A real browser, and finding things on the page of a run."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from .support import PATIENCE

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
MARKUP = "</script><!--<script><img src=x onerror=alert(1)>[bold red]x[/] A-->B; %%{init}%% $data &amp;"
ESCAPES, SPELLED_OUT = "\x1b[2J\x07\u202e", r"\x1b[2J\x07\u202e"


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        why = "there is no chromium, chromium-browser or google-chrome on PATH"
        (pytest.fail if os.environ.get("TRICOBBLER_REQUIRE_BROWSER") else pytest.skip)(why)
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@contextmanager
def watched_page(browser, is_allowed):
    """A page. The test fails on any console message or dialog, and on a request for an address that is not allowed."""
    page, complaints = browser.new_page(viewport={"width": 1300, "height": 900}), []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(error.stack))
    page.on("dialog", lambda dialog: (complaints.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: is_allowed(request.url) or complaints.append(request.url))
    try:
        yield page
    finally:
        page.close()
    assert complaints == []


def row(page, label):
    return page.locator(".row").filter(has=page.locator(".label").get_by_text(label, exact=True))


def labels(page):
    return page.locator(".row .label")


def part(page, caption):
    return page.locator("#detail").get_by_role("region", name=caption, exact=True)


def fact(page, name):
    return page.locator(f"#detail dt:text-is('{name}') + dd")


def bars(page, label):
    return [bar.get_attribute("data-status") for bar in row(page, label).locator(".bar").all()]
