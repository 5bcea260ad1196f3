"""What the page shows of the newest snapshot, and what it shows when there is none."""

from dataclasses import replace
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from tests.support.serving import serving
from tests.support.snapshots import sample_fault, sample_snapshot, stale_snapshot


def test_the_page_shows_the_pack_and_follows_it_without_a_reload(dashboard):
    shown = dashboard(sample_snapshot())
    page = shown.page
    expect(page.locator("#status")).to_have_text("✓ OK")
    expect(page.locator("#soc")).to_have_text("70.0 %± 2.0")
    expect(page.locator("#alarm")).to_be_hidden()
    # 110 A and 20 A at 14 V.
    expect(page.locator("#limits tr").nth(1).locator("th, td")).to_have_text(
        ["10 s", "1.54 kW 110 Avoltage, cell 1", "280 W 20.0 Acurrent"]
    )
    expect(page.locator("#targets li")).to_have_text(["Cell 4bleed 0.50 Ah5.0 h"])
    expect(page.locator("#faults")).to_have_text("No faults")

    shown.hub.publish(sample_snapshot(soc=0.415, current_a=-7.0))
    expect(page.locator("#soc b")).to_have_text("41.5 %")
    expect(page.locator("#readings")).to_contain_text("Charging7.0 A")


@pytest.mark.slow
def test_the_grid_shows_each_quantity_and_marks_the_cells_that_matter(dashboard):
    page = dashboard(sample_snapshot(faults=[sample_fault(cell=2)])).page
    for quantity, values in {
        "Voltage": ["3.600", "3.700", "3.800", "3.900"],
        "Temperature": ["24.0", "25.0", "26.0", "27.0"],
        "Capacity": ["16.0", "16.5", "17.0", "17.5"],
        "Resistance": ["9.00", "8.00", "7.00", "6.00"],
        "SOC": ["50.0", "60.0", "70.0", "80.0"],
    }.items():
        page.get_by_role("radio", name=quantity, exact=True).check()
        expect(page.locator(".tile .value")).to_have_text(values)
    for mark, cell in {"weakest": "1", "fault": "2", "buck": "4"}.items():
        expect(page.locator(f".tile:has(.mark.{mark}) small")).to_have_text([cell])


@pytest.mark.slow
def test_the_weakest_cell_is_shown_until_another_is_chosen_by_pointer_or_keyboard(dashboard):
    page = dashboard(sample_snapshot(weakest_cell=2)).page
    expect(page.locator("#cell-title")).to_have_text("Cell 2 module 1 · weakest")
    page.get_by_role("radio", name="Cell 3,").click()
    expect(page.locator("#cell")).to_contain_text("Capacity17.0 Ah ± 0.5")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#cell-title")).to_have_text("Cell 4 module 1")


@pytest.mark.slow
def test_the_worst_fault_comes_first_and_takes_over_a_calm_status(dashboard):
    faults = [sample_fault("resistance_outlier", 3, "warning", latched=False), sample_fault("over_voltage", 2)]
    page = dashboard(sample_snapshot(faults=faults)).page
    expect(page.locator("#status")).to_have_text("✕ Fault")
    expect(page.locator("#faults b")).to_have_text(["Over voltage", "Resistance outlier"])
    expect(page.locator("#faults li").first).to_contain_text("stays until acknowledged")


@pytest.mark.slow
def test_stale_data_raises_a_banner_that_cannot_be_scrolled_away(dashboard):
    shown = dashboard(sample_snapshot())
    page = shown.page
    expect(page.locator("#soc b")).to_have_text("70.0 %")
    shown.hub.publish(stale_snapshot())
    expect(page.locator("#alarm")).to_have_text("Data is staleCell 1 is silent")
    expect(page.locator("#soc")).to_have_text("\N{EN DASH}")
    expect(page.locator("#limits b")).to_have_text(["0 W"] * 6)
    expect(page.locator(".tile.unknown small")).to_have_text(["1"])
    page.locator("#log-card").scroll_into_view_if_needed()
    expect(page.locator("#name")).not_to_be_in_viewport()
    expect(page.locator("#alarm")).to_be_in_viewport()


@pytest.mark.slow
def test_a_loop_that_stops_ticking_leaves_no_value_standing(dashboard):
    shown = dashboard(sample_snapshot())
    expect(shown.page.locator("#soc b")).to_have_text("70.0 %")
    shown.clock.now_s += 60
    expect(shown.page.locator("#alarm")).to_contain_text("stopped ticking")
    expect(shown.page.locator(".tile.unknown")).to_have_count(4)


@pytest.mark.slow
def test_a_lost_connection_blanks_every_value_and_the_page_recovers_by_itself(dashboard, stack):
    shown = dashboard(sample_snapshot())
    page = shown.page
    expect(page.locator("#soc b")).to_have_text("70.0 %")
    shown.stop_server()
    expect(page.locator("#alarm strong")).to_have_text("Connection lost")
    values = "".join(page.locator("#soc, #readings dd, #limits td, .tile .value, #cell dd").all_inner_texts())
    assert not any(character.isdigit() for character in values)
    expect(page.locator("#faults")).to_have_text("Unknown")

    shown.hub.publish(sample_snapshot(series=6, soc=0.3))
    stack.enter_context(serving(shown.hub, port=urlsplit(shown.url).port))
    expect(page.locator("#soc b")).to_have_text("30.0 %")
    expect(page.locator(".tile")).to_have_count(6)
    expect(page.locator("#alarm")).to_be_hidden()


@pytest.mark.slow
def test_a_stream_that_falls_silent_without_closing_counts_as_lost(dashboard):
    shown = dashboard(sample_snapshot())
    # The real server then sends one event and keeps the connection open, as after a pulled cable.
    shown.page.route("**/events", lambda route: route.continue_(url=f"{route.request.url}?interval_s=60"), times=1)
    shown.page.reload()
    expect(shown.page.locator("#soc b")).to_have_text("70.0 %")
    shown.page.route("**/events", lambda route: None)
    expect(shown.page.locator("#alarm strong")).to_have_text("Connection lost", timeout=45_000)


@pytest.mark.slow
def test_names_and_messages_stay_text(dashboard):
    markup = "<b id=injected>Cell & 'one'</b>"

    class Log:
        def read(self, kind, *, end, **_):
            return [{"time": end, "event": "key_on", "code": markup, "message": markup}] if kind == "events" else []

    fault = replace(sample_fault(markup), message=markup)
    snapshot = sample_snapshot(name=markup, status="degraded", reason=markup, faults=[fault])
    snapshot = replace(
        snapshot,
        limits=(replace(snapshot.limits[0], discharge_limited_by=markup),),
        equalization=replace(snapshot.equalization, reason=markup),
    )
    page = dashboard(snapshot, history=Log()).page
    for part in ("name", "reason", "faults", "limits", "equalization", "log"):
        expect(page.locator(f"#{part}")).to_contain_text(markup)
    assert markup in page.title()
    assert page.locator("#injected").count() == 0


@pytest.mark.slow
def test_protected_reads_ask_for_the_token_and_never_put_it_in_an_address(dashboard):
    token = "a-token-for-this-test"
    page = dashboard(sample_snapshot(), token=token, protect_reads=True).page
    addresses = []
    page.on("request", lambda request: addresses.append(request.url))
    page.locator("#token").fill("another")
    page.keyboard.press("Enter")
    expect(page.locator("#refused")).to_be_visible()
    expect(page.locator("main")).to_be_hidden()
    page.locator("#token").fill(token)
    page.keyboard.press("Enter")
    expect(page.locator("#soc b")).to_have_text("70.0 %")
    page.reload()
    expect(page.locator("#soc b")).to_have_text("70.0 %")
    assert [address for address in addresses if token in address] == []
    assert page.evaluate("localStorage.length") == 0
