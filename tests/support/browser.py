"""Debian's Chromium, driven by Playwright and kept on loopback."""

import contextlib

from playwright.sync_api import expect, sync_playwright

from tests.support.needs import program
from tests.support.services import DEADLINE_S

DESKTOP = {"viewport": {"width": 1360, "height": 900}}
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}

_FLAGS = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server", "--disable-quic"]


@contextlib.contextmanager
def chromium():
    """Playwright runs an event loop in this thread meanwhile, so do not keep it open across test modules."""
    path = program("chromium")
    expect.set_options(timeout=DEADLINE_S * 1000)
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path, args=_FLAGS) as browser:
        yield browser


@contextlib.contextmanager
def visiting(browser, url, **device):
    """A new tab on `url`. An uncaught error in its scripts, or a breach of its security policy, fails the test."""
    errors = []
    with contextlib.closing(browser.new_context(locale="en-GB", timezone_id="UTC", **DESKTOP | device)) as context:
        context.set_default_timeout(DEADLINE_S * 1000)
        page = context.new_page()
        page.on("pageerror", errors.append)
        page.on("console", lambda line: "Content Security Policy" in line.text and errors.append(line.text))
        page.goto(url)
        yield page
    assert errors == []
