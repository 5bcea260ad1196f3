import re

import numpy as np
import pytest

from bmsd.base.errors import InputError
from bmsd.pack import FAULTS, EngineSettings, Measurements
from tests.pack.rig import CELL, DAY_S, Rig, pulses
from tests.support.needs import ROOT

CELLS = (0.55, 0.56, 0.55, 0.54, 0.55, 0.56)
STALE_S = 5


def running(**arguments):
    rig = Rig(CELLS, **arguments)
    rig.run(10)
    rig.run(40, pulses)
    return rig


def put(name, value, row=None):
    def spoil(reading):
        setattr(reading, name, value) if row is None else getattr(reading, name).put(row, value)

    return spoil


def broken_wire(shift_v):
    def spoil(reading):
        reading.voltage_v[2:4] += shift_v, -shift_v

    return spoil


def wrong_sign(reading):
    reading.current_a *= -1


def pack_reads_high(reading):
    reading.pack_voltage_v *= 1.06


# The fault, its cell, what causes it, the load, and the time that its measure takes to pass the threshold.
CASES = [
    ("over_voltage", 3, put("voltage_v", 4.25, 2), 0.0, 0),
    ("under_voltage", 3, put("voltage_v", 2.4, 2), 0.0, 0),
    ("over_temperature", 3, put("temperature_c", 61, 2), 0.0, 0),
    ("under_temperature", 3, put("temperature_c", -21, 2), 0.0, 0),
    ("charge_temperature", 3, put("temperature_c", -1, 2), -1.0, 0),
    ("over_current_discharge", None, lambda reading: None, 23.0, 0),
    ("over_current_charge", None, lambda reading: None, -7.0, 0),
    ("voltage_silent", 3, put("voltage_heard", False, 2), pulses, STALE_S),
    ("current_silent", None, put("current_a", None), pulses, STALE_S),
    ("temperature_silent", 3, put("temperature_heard", False, 2), pulses, STALE_S),
    ("voltage_impossible", 3, put("voltage_v", 0.001, 2), pulses, 0),
    ("voltage_impossible", 3, put("voltage_v", np.nan, 2), pulses, 0),
    ("current_impossible", None, put("current_a", 3276.7), pulses, 0),
    ("temperature_impossible", 3, put("temperature_c", -273, 2), pulses, 0),
    ("voltage_stuck", 3, put("voltage_v", 3.7, 2), pulses, 30),
    ("current_stuck", None, put("current_a", 0.0), pulses, 40),
    ("pack_voltage_mismatch", None, pack_reads_high, pulses, 0),
    ("sense_wire", 3, broken_wire(0.3), pulses, 0),
    ("current_sign", None, wrong_sign, pulses, 30),
]


@pytest.mark.parametrize(("code", "cell", "spoil", "load", "evidence_s"), CASES, ids=[case[0] for case in CASES])
def test_each_fault_is_raised_alone_on_its_cell_after_its_delay(code, cell, spoil, load, evidence_s):
    rig, rule = running(), FAULTS[code]
    rig.spoil, began_s = spoil, rig.time_s + 1
    last = rig.run(rule.delay_s + evidence_s + 1, load)
    assert rig.seen.keys() == {(code, cell)} and rig.seen[code, cell] - began_s >= rule.delay_s
    assert last.pack.status != "ok" and last.faults[0].since == rig.seen[code, cell] + rig.unix_offset_s
    assert rule.discharge_factor or last.limits[0].discharge_current_a == 0
    assert rule.charge_factor or last.limits[0].charge_current_a == 0

    rig.spoil = lambda reading: None
    rig.run(60, pulses)
    assert rig.codes == ({(code, cell)} if rule.latches else set())
    assert rig.truth_is_inside_the_bounds()


def test_a_fault_that_halves_a_limit_says_so():
    rig = running()
    whole_a = rig.run(10).limits[0].charge_current_a
    rig.spoil = put("temperature_c", 200, 4)
    limit = rig.run(3).limits[0]
    assert (limit.charge_limited_by, limit.charge_cell) == ("fault", 5)
    assert limit.charge_current_a == pytest.approx(whole_a / 2, rel=0.05)
    assert rig.last.pack.status == "degraded" and "temperature_impossible at cell 5" in rig.last.pack.reason


def test_a_fault_stands_until_its_release_and_not_only_its_threshold():
    rig = running()
    for temperature_c, stands in ((-21, True), (-19, True), (-17, False)):
        rig.spoil = put("temperature_c", temperature_c, 0)
        assert bool(rig.run(4).faults) == stands


@pytest.mark.parametrize("spoil", [put("voltage_v", 3.2, 2), put("voltage_v", 0.0, 2), broken_wire(0.3)])
def test_a_suspect_reading_does_not_teach(spoil):
    clean, spoilt = running(), running()
    clean.run(60), spoilt.run(60)
    clean.spoil, spoilt.spoil = put("voltage_heard", False, [2, 3]), spoil
    assert spoilt.tick().cells.soc[2] == clean.tick().cells.soc[2]


def test_a_wire_that_leaves_one_cell_at_nothing_is_still_a_broken_wire():
    rig = running()
    rig.spoil = broken_wire(3.6)
    rig.run(3)
    assert ("sense_wire", 3) in rig.codes


def test_neighbours_that_glitch_in_turn_are_no_broken_wire():
    rig = running(dt_s=4.0)
    for row in (2, 3, 2, 3):
        rig.spoil = put("voltage_v", 0.001, row)
        rig.tick()
    rig.spoil = lambda reading: None
    assert rig.run(12).faults == ()


def test_a_wire_that_broke_while_off_is_found_before_it_teaches():
    rig = running()
    before, saved = rig.run(10).cells.soc, rig.save()
    rig.restart(saved)
    rig.spoil = broken_wire(0.4)
    assert rig.run(3).limits[0].discharge_current_a == 0 and ("sense_wire", 3) in rig.codes
    rig.spoil = lambda reading: None
    assert rig.run(2).cells.soc == pytest.approx(before, abs=0.01)


def test_a_cell_that_is_really_overcharged_raises_the_fault():
    rig = Rig((0.8, 0.99, 0.8))
    rig.run(10)
    rig.run(5, -3.0)
    assert rig.voltage_v[1] > 4.24 and rig.seen.keys() == {("over_voltage", 2)}


def test_a_thermistor_that_stands_still_while_the_pack_warms_is_stuck():
    rig = running()
    rig.spoil = put("temperature_c", 25.0, 1)
    for _ in range(120):
        rig.temperature_c += 0.1
        rig.tick()
    assert rig.seen.keys() == {("temperature_stuck", 2)}


@pytest.mark.slow
def test_a_joint_that_comes_loose_is_found_within_minutes():
    rig = running()
    rig.run(600, pulses)
    rig.plant.resistance_scale[4] = 2.0
    rig.run(150, pulses)
    assert rig.seen.keys() == {("resistance_outlier", 5)}


@pytest.mark.slow
def test_the_high_resistance_of_a_nearly_empty_cell_is_not_held_against_it_after_a_charge():
    rig = Rig((0.1, 0.3, 0.3, 0.3), resistance=[1.25, 1, 1, 1], dt_s=2.5)
    rig.run(10)
    rig.run(400, pulses)
    rig.run(1200, lambda time_s: -min((time_s - 410) / 50, 2.5))
    assert rig.plant.soc[0] > 0.3 and rig.seen == {}


@pytest.mark.slow
def test_a_soft_short_is_found_at_rest_and_named():
    rig = Rig(CELLS, dt_s=120.0)
    rig.run(3600)
    rig.leak_a[1] = CELL.capacity_ah / 200
    rig.run(DAY_S)
    assert rig.seen.keys() == {("self_discharge_outlier", 2)}


def test_a_slow_leak_is_found_in_a_pack_that_is_on_for_half_an_hour_a_day():
    rig = Rig((0.8,) * 6, dt_s=60.0)
    rig.leak_a[1] = 0.03 * CELL.capacity_ah / 24
    for _ in range(14):
        rig.run(1800)
        saved = rig.save()
        rig.park(DAY_S)
        rig.restart(saved)
    assert rig.seen.keys() == {("self_discharge_outlier", 2)}


@pytest.mark.slow
def test_unequal_cells_that_cycle_are_no_outliers():
    rig = Rig((0.9,) * 6, capacity=[0.9, 1, 1.05, 1, 1, 0.95], resistance=[1.3, 1, 0.85, 1, 1.1, 1], dt_s=120.0)
    for current_a in (0.0, 0.3, 0.0, -0.3) * 2:
        rig.run(6 * 3600, current_a)
    assert rig.seen == {}


def test_dropped_frames_are_flagged_for_a_while():
    rig = running()
    rig.engine.feed(Measurements(dropped_frames=10))
    assert rig.tick().pack.status == "degraded" and rig.codes == {("overload", None)}
    assert rig.run(STALE_S).pack.status == "ok"


def test_a_latched_fault_survives_a_restart_and_needs_its_cause_gone():
    rig = running()
    rig.spoil = put("voltage_v", 4.3, 0)
    raised = rig.run(3).faults
    assert rig.engine.acknowledge("over_voltage") == "active"
    rig.restart(rig.save())
    assert rig.engine.acknowledge("over_voltage") == "active"
    rig.spoil = lambda reading: None
    last = rig.run(5)
    assert last.faults == raised and last.limits[0].charge_current_a == 0 < last.limits[0].discharge_current_a
    assert [rig.engine.acknowledge("over_voltage") for _ in range(2)] == ["cleared", "absent"]
    assert rig.run(5).limits[0].charge_current_a > 0 and rig.save().faults == ()


def test_a_latched_fault_outlives_a_change_of_model():
    rig, other = running(), Rig(CELLS, CELL.scaled(parallel=2))
    rig.spoil = put("temperature_c", 70, 0)
    rig.run(4)
    with pytest.raises(InputError):
        other.restart(rig.save())
    assert other.tick().faults == rig.last.faults


def test_a_replaced_cell_is_forgotten_and_the_others_are_not():
    rig = running(resistance=1.3)
    rig.spoil = put("voltage_v", 4.3, 2)
    before = rig.run(3).cells
    rig.spoil, rig.plant.soc[2], rig.plant.resistance_scale[2] = lambda reading: None, 0.9, 1.0
    rig.engine.reset_cell(3)
    after = rig.run(3).cells
    assert rig.codes == set() and after.soc[2] == pytest.approx(0.9, abs=0.03)
    assert after.resistance_ohm[2] == pytest.approx(CELL.resistance_ohm(), rel=0.05)
    assert after.resistance_ohm[0] == pytest.approx(before.resistance_ohm[0], rel=0.02)


def test_what_does_not_exist_is_refused():
    engine = Rig().engine
    with pytest.raises(InputError, match="did you mean over_voltage"):
        engine.acknowledge("overvoltage")
    for cell in (0, 5):
        with pytest.raises(InputError, match="1 to 4"):
            engine.reset_cell(cell)


def test_the_caller_raises_and_releases_its_own_faults():
    rig = running()
    rig.engine.set_external_fault("store_unavailable", True, "the disk is full")
    last = rig.tick()
    assert (last.pack.status, last.faults[0].message) == ("degraded", "the disk is full")
    assert last.limits[0].discharge_current_a > 0
    rig.engine.set_external_fault("store_unavailable", False)
    rig.engine.set_external_fault("store_reset", True)
    assert rig.run(10).pack.status == "ok" and rig.codes == {("store_reset", None)}
    assert rig.engine.acknowledge("store_reset") == "cleared" and rig.tick().faults == ()


def test_the_config_changes_a_rule_or_switches_it_off():
    off = {"enabled": False}
    rig = running(
        faults={"over_voltage": off, "pack_voltage_mismatch": off, "under_voltage": {"threshold": 10, "latches": True}}
    )
    for voltage_v, codes in ((4.5, set()), (2.3, set()), (2.2, {("under_voltage", 1)}), (3.7, {("under_voltage", 1)})):
        rig.spoil = put("voltage_v", voltage_v, 0)
        rig.run(3)
        assert rig.codes == codes
    with pytest.raises(ValueError, match="did you mean sense_wire"):
        EngineSettings(faults={"sensewire": {}})


def test_the_docs_give_the_table_as_it_is():
    rows = re.findall(r"^\| `(\w+)` \|(.*)\|$", (ROOT / "docs/faults.md").read_text().split("\n## ")[1], re.MULTILINE)
    documented = {code: [field.strip() for field in fields.split("|")] for code, fields in rows}
    assert documented == {
        code: [
            rule.severity,
            *(f"{each:g}" for each in (rule.threshold, rule.release, rule.delay_s)),
            "yes" if rule.latches else "",
            *(f"{each:.0%}" if each < 1 else "" for each in (rule.discharge_factor, rule.charge_factor)),
            "stops" if rule.stops_equalization else "",
        ]
        for code, rule in FAULTS.items()
    }
