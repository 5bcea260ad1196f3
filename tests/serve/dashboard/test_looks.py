"""Layout and colour, as the browser computes them."""

import itertools
import re

import pytest
from playwright.sync_api import expect

from tests.support.browser import DESKTOP, PHONE
from tests.support.snapshots import sample_fault, sample_snapshot

pytestmark = pytest.mark.slow

# Whatever sticks out of its card, and values that stick out of their tile.
STICKING_OUT = """() => {
  const outside = (inner, outer) => {
    const [a, b] = [inner, outer].map((element) => element.getBoundingClientRect());
    return a.width > 0 && (a.left < b.left - 0.5 || a.right > b.right + 0.5);
  };
  const find = (selector, box) => [...document.querySelectorAll(selector)].filter((e) => outside(e, e.closest(box)));
  return [...find(".card *", ".card"), ...find(".tile .value", ".tile")].map((e) => e.outerHTML.slice(0, 80));
}"""
# The colour of each piece of text, and of what lies behind it.
INKS = """() => {
  const behind = (element) => {
    const colour = getComputedStyle(element).backgroundColor;
    return colour === "rgba(0, 0, 0, 0)" ? behind(element.parentElement) : colour;
  };
  return [...document.querySelectorAll("body *")]
    .filter((e) => e.checkVisibility() && [...e.childNodes].some((node) => node.data?.trim()))
    .map((e) => [e.textContent, getComputedStyle(e).color, behind(e)]);
}"""


def luminance(colour):
    """WCAG 2's relative luminance of "rgb(r, g, b)"."""
    levels = (int(level) / 255 for level in re.findall(r"\d+", colour))
    red, green, blue = (each / 12.92 if each <= 0.04045 else ((each + 0.055) / 1.055) ** 2.4 for each in levels)
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue


def contrast(*colours):
    darker, lighter = sorted(map(luminance, colours))
    return (lighter + 0.05) / (darker + 0.05)


def backgrounds(page, selector):
    return page.locator(selector).evaluate_all("all => all.map((each) => getComputedStyle(each).backgroundColor)")


@pytest.mark.parametrize("device", [PHONE, DESKTOP], ids=["phone", "desktop"])
@pytest.mark.parametrize(("series", "modules"), [(4, 1), (96, 8), (400, 34)])
def test_every_cell_fits_the_screen_and_is_large_enough_to_tap(dashboard, device, series, modules):
    page = dashboard(sample_snapshot(series, "a-long-name-" * 8, faults=[sample_fault()]), device).page
    expect(page.locator(".tile")).to_have_count(series)
    expect(page.locator(".module")).to_have_count(modules)
    page.get_by_role("radio", name="Voltage", exact=True).check()
    assert page.evaluate(STICKING_OUT) == []
    assert page.evaluate("document.documentElement.scrollWidth") <= device["viewport"]["width"]
    boxes = page.locator(".tile").evaluate_all("all => all.map((each) => each.getBoundingClientRect().toJSON())")
    # WCAG 2.2 asks for 24 px from one target to the next.
    assert min(b["x"] - a["x"] for a, b in itertools.pairwise(boxes) if a["y"] == b["y"]) >= 24
    assert min(box["height"] for box in boxes) >= 24
    assert boxes[-1]["bottom"] - boxes[0]["top"] < 1.25 * device["viewport"]["height"]


def test_a_phone_shows_status_charge_and_faults_without_scrolling(dashboard):
    page = dashboard(sample_snapshot(96, faults=[sample_fault()]), PHONE).page
    for part in ("#status", "#soc", "#faults"):
        expect(page.locator(part)).to_be_in_viewport(ratio=1)


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_the_theme_follows_the_system_and_all_text_is_legible_in_it(dashboard, scheme):
    faults = [sample_fault(), sample_fault("resistance_outlier", 3, "warning")]
    page = dashboard(sample_snapshot(96, faults=faults), {"color_scheme": scheme}).page
    expect(page.locator(".tile")).to_have_count(96)
    assert (luminance(*backgrounds(page, "body")) < 0.2) == (scheme == "dark")
    inks = page.evaluate(INKS)
    assert len(inks) > 2 * 96
    # WCAG 2, level AA.
    assert [(text, ink, paper) for text, ink, paper in inks if contrast(ink, paper) < 4.5] == []


def test_the_button_overrides_the_theme_and_is_remembered(dashboard):
    page = dashboard(sample_snapshot(), {"color_scheme": "light"}).page
    page.locator("#theme").click()
    page.reload()
    assert luminance(*backgrounds(page, "body")) < 0.2


def test_the_colour_scale_can_be_read_by_lightness_alone(dashboard):
    page = dashboard(sample_snapshot(24)).page
    expect(page.locator(".tile")).to_have_count(24)
    colours = backgrounds(page, ".tile")
    assert all(luminance(lower) < luminance(higher) for lower, higher in itertools.pairwise(colours))
    assert contrast(colours[0], colours[-1]) > 7


def test_nothing_is_loaded_from_another_host(dashboard):
    shown = dashboard(sample_snapshot())
    addresses = []
    shown.page.on("request", lambda request: addresses.append(request.url))
    shown.page.reload()
    expect(shown.page.locator("#charts canvas")).to_have_count(4)
    assert any("uPlot" in address for address in addresses)
    assert [address for address in addresses if not address.startswith(f"{shown.url}/")] == []
