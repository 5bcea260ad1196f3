"""`/metrics`, as Prometheus's own parser and linter read it."""

import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from bmsd.serve import Hub
from bmsd.serve.metrics import Metrics
from tests.support.needs import ROOT, program
from tests.support.serving import HandClock, busy_health, client, hub_showing
from tests.support.snapshots import sample_fault, sample_snapshot, stale_snapshot


def text(hub):
    return Metrics(hub, busy_health()).render().decode()


def samples(exposition):
    """Values by (name, *the values of the labels other than `pack`, in the order of their names)."""
    found = [
        ((each.name, *(value for label, value in sorted(each.labels.items()) if label != "pack")), each.value)
        for family in text_string_to_metric_families(exposition)
        for each in family.samples
    ]
    assert len(dict(found)) == len(found), "a series comes twice"
    return dict(found)


@pytest.mark.parametrize("encoding", ["identity", "gzip"])
def test_values_are_served_in_base_units(encoding):
    with client(hub_showing(sample_snapshot(faults=[sample_fault()])), health=busy_health()) as api:
        reply = api.get("/metrics", headers={"Accept-Encoding": encoding})
    assert reply.headers.get("content-encoding", "identity") == encoding
    expected = {
        ("bmsd_cell_soc_ratio", "2"): 0.6,
        ("bmsd_cell_capacity_coulombs", "1"): 16 * 3600,
        ("bmsd_cell_stale", "1"): 0,
        ("bmsd_pack_energy_joules",): 112 * 3600,
        ("bmsd_pack_status", "ok"): 1,
        ("bmsd_pack_status", "stale"): 0,
        ("bmsd_limit_power_watts", "discharge", "10"): 1540,
        ("bmsd_equalization_charge_coulombs", "buck", "4"): 1800,
        ("bmsd_fault_active", "2", "cell_over_voltage", "critical"): 1,
        ("bmsd_can_frames_total",): 1000,
        ("bmsd_can_decode_errors_total",): 3,
        ("bmsd_tick_duration_seconds_bucket", "0.001"): 0,
        ("bmsd_tick_duration_seconds_bucket", "0.0025"): 1,
        ("bmsd_tick_lateness_seconds_count",): 1,
    }
    found = samples(reply.text)
    assert {key: found[key] for key in expected} == expected
    assert found["bmsd_store_last_save_age_seconds",] >= 5


def test_a_stale_value_has_no_series_and_the_limits_are_zero():
    found = samples(text(hub_showing(stale_snapshot())))
    assert [key[1] for key in found if key[0] == "bmsd_cell_soc_ratio"] == ["2", "3", "4"]
    assert ("bmsd_pack_soc_ratio",) not in found
    assert (found["bmsd_ready",], found["bmsd_limit_current_amperes", "charge", "2"]) == (0, 0)


def test_a_stuck_loop_takes_its_values_away():
    clock = HandClock()
    metrics = Metrics(hub_showing(sample_snapshot(), clock), busy_health())
    assert ("bmsd_cell_voltage_volts", "1") in samples(metrics.render().decode())
    clock.now_s += 10
    found = samples(metrics.render().decode())
    assert ("bmsd_cell_voltage_volts", "1") not in found
    assert found["bmsd_ticking",] == 0


def test_two_sensors_with_the_same_fault_make_one_series():
    fault = sample_fault("temperature_silent", None, "warning")
    assert samples(text(hub_showing(sample_snapshot(faults=[fault, fault]))))["bmsd_faults", "warning"] == 2


def test_a_name_with_quotes_stays_one_label():
    name = 'räck \\ cell="1" x'
    families = text_string_to_metric_families(text(hub_showing(sample_snapshot(name=name))))
    soc = next(each for each in families if each.name == "bmsd_cell_soc_ratio")
    assert [each.labels for each in soc.samples] == [{"pack": name, "cell": cell} for cell in "1234"]


@pytest.mark.parametrize("hub", [Hub("car", 4), hub_showing(sample_snapshot(faults=[sample_fault()]))])
def test_promtool_finds_nothing_to_object_to(hub):
    checked = subprocess.run([program("promtool"), "check", "metrics"], input=text(hub), text=True, capture_output=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")


def test_the_manual_lists_every_metric():
    names = {line.split()[2] for line in text(Hub("car", 4)).splitlines() if line.startswith("# TYPE bmsd_")}
    manual = (ROOT / "docs/metrics.md").read_text(encoding="utf-8")
    assert {name for name in names if f"`{name}`" not in manual} == set()
