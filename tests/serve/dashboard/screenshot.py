"""Renew docs/images/dashboard.png from the real demo: `python -m tests.serve.dashboard.screenshot`."""

import contextlib
import io
import subprocess
import sys

import httpx
from PIL import Image
from playwright.sync_api import expect

from tests.support.browser import chromium, visiting
from tests.support.needs import ROOT, free_port
from tests.support.process import COMPILE_S
from tests.support.services import wait_for

DRIVE_S = 900


@contextlib.contextmanager
def demo(*arguments):
    """Yields the address of `bmsd demo`, once it has estimates."""
    port = free_port()
    url = f"http://127.0.0.1:{port}"

    def ready():
        assert process.poll() is None
        with contextlib.suppress(httpx.TransportError):
            return httpx.get(f"{url}/readyz", trust_env=False).is_success

    with subprocess.Popen([sys.executable, "-m", "bmsd", "demo", "--port", str(port), *arguments]) as process:
        try:
            wait_for(ready, "the demo", COMPILE_S)
            yield url
        finally:
            process.terminate()


def main():
    with chromium() as browser, demo("--speed", "10") as url, visiting(browser, url) as page:

        def pack():
            return httpx.get(f"{url}/api/v1/pack", trust_env=False).json()

        end = pack()["time"] + DRIVE_S
        wait_for(lambda: pack()["time"] > end, "the drive", DRIVE_S)
        expect(page.locator("#alarm")).to_be_hidden()
        last = page.locator("#history-card").bounding_box()
        clip = {"x": 0, "y": 0, "width": page.viewport_size["width"], "height": last["y"] + last["height"] + 11}
        picture = Image.open(io.BytesIO(page.screenshot(full_page=True, clip=clip)))
    picture.save(ROOT / "docs/images/dashboard.png", optimize=True)


if __name__ == "__main__":
    main()
