import re

import pytest
from playwright.sync_api import expect

from tests.serve.dashboard.screenshot import demo
from tests.support.browser import visiting


@pytest.mark.slow
def test_the_demo_opens_on_a_drive_with_its_weak_cell_marked_and_its_history_stored(browser):
    with demo() as url, visiting(browser, url) as page:
        expect(page.locator(".module")).to_have_count(8)
        expect(page.locator(".tile:has(.weakest) small")).to_have_text("29")
        expect(page.locator("#readings")).to_contain_text("Discharging")
        expect(page.locator("#log")).to_contain_text("Key on")
        # A field that the page misnames would show as a dash, or worse.
        values = page.locator("#soc, #spread, #readings, #limits, #cell, figcaption")
        expect(values.filter(has_text=re.compile("\N{EN DASH}|NaN|undefined|nothing stored"))).to_have_count(0)
