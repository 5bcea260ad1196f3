import contextlib
from types import SimpleNamespace

import pytest

from tests.support.browser import chromium, visiting
from tests.support.serving import HandClock, hub_showing, serving


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def dashboard(browser, stack):
    """Opens the page on a real server that shows `snapshot`. Further keywords go to `serving`."""

    def open_on(snapshot, device=None, **settings):
        clock = HandClock()
        hub = hub_showing(snapshot, clock)
        server = stack.enter_context(contextlib.ExitStack())
        url = server.enter_context(serving(hub, **settings))
        page = stack.enter_context(visiting(browser, url, **device or {}))
        return SimpleNamespace(page=page, hub=hub, clock=clock, url=url, stop_server=server.close)

    return open_on
