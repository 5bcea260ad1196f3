"""Faults that a restart, a reset, a load or a slow board could hide or make up."""

from dataclasses import replace

import numpy as np
import pytest

from bmsd.base.errors import InputError
from bmsd.cell.layout import SOC
from bmsd.pack import Measurements, Samples, SensorLayout, Series
from tests.pack.rig import Rig, lfp, pulses
from tests.pack.test_faults import broken_wire, put, running


def leave_alone(reading):
    pass


def test_a_voltage_that_freezes_near_full_is_found_under_discharge_and_regeneration():
    rig = Rig((0.99,) * 6)
    rig.run(10)
    rig.spoil = put("voltage_v", 4.16, 2)
    rig.run(40, lambda time_s: (3.0, 0.0, -0.3)[int(time_s // 5) % 3])
    assert rig.seen.keys() == {("voltage_stuck", 3)}


def test_a_voltage_that_a_charger_holds_is_not_stuck():
    rig = Rig((0.7, 0.7, 0.97, 0.7))
    rig.run(10)
    rig.spoil = put("voltage_v", 4.19, 2)
    rig.run(60, lambda time_s: (-2.5, -0.3)[int(time_s // 5) % 2])
    assert "voltage_stuck" not in {code for code, _ in rig.seen}


def with_broken_wire():
    rig = running()
    rig.run(20)
    rig.spoil = broken_wire(0.25)
    rig.run(5)
    return rig


@pytest.mark.parametrize("cell", [None, 3, 4], ids=["restart", "reset of the lower cell", "reset of the upper cell"])
def test_a_broken_wire_stands_until_it_is_mended(cell):
    rig = with_broken_wire()
    rig.restart(rig.save()) if cell is None else rig.engine.reset_cell(cell)
    rig.run(10)
    assert rig.engine.acknowledge("sense_wire") == "active" and not rig.last.equalization.targets
    rig.spoil = leave_alone
    rig.run(5)
    assert rig.engine.acknowledge("sense_wire") == "cleared"
    assert rig.tick().pack.status == "ok" and rig.truth_is_inside_the_bounds()


def test_a_new_cell_beside_a_mended_wire_need_not_match_its_neighbour():
    rig = with_broken_wire()
    rig.spoil = put("voltage_v", 4.1, 2)
    rig.engine.reset_cell(3)
    assert rig.run(5).faults == ()


def test_a_mended_wire_can_be_acknowledged_though_one_of_its_cells_has_since_fallen():
    rig = with_broken_wire()
    rig.restart(rig.save())
    rig.spoil = put("voltage_v", 3.3, 2)
    rig.run(5)
    assert rig.engine.acknowledge("sense_wire") == "cleared" and rig.run(5).faults == ()


def test_unequal_cells_that_start_under_load_after_an_unseen_charge_are_no_broken_wire():
    rig = Rig((0.3,) * 4, resistance=[1, 0.7, 1.3, 1])
    rig.temperature_c[:] = -10
    rig.run(20)
    rig.restart(rig.save())
    rig.plant.state[:, SOC] = 0.9
    rig.run(5, 4.0)
    assert rig.seen == {}


@pytest.mark.parametrize("restarts", [False, True])
def test_a_wire_that_breaks_in_a_silence_is_found_by_the_voltages_before_it(restarts):
    rig = Rig((0.55,) * 6)
    rig.run(20)
    rig.restart(rig.save()) if restarts else rig.run(10, heard=False)
    rig.spoil = broken_wire(0.25)
    rig.run(5)
    assert rig.codes == {("sense_wire", 3)}


def test_cells_that_parted_at_a_knee_in_a_silence_are_no_broken_wire():
    rig = Rig((0.8,) * 4, lfp())
    rig.run(20)
    rig.restart(rig.save())
    rig.spoil = put("voltage_v", [3.46, 3.6, 3.32, 3.46], range(4))
    rig.run(5)
    assert rig.seen == {}


@pytest.mark.parametrize(("temperature_c", "load_a"), [(25, 10.0), (0, 5.0), (-10, 3.0)])
def test_a_wire_that_breaks_under_a_hard_load_is_found(temperature_c, load_a):
    rig = Rig((0.7,) * 6)
    rig.temperature_c[:] = temperature_c
    rig.run(10)
    rig.run(30, load_a)
    rig.spoil = broken_wire(0.3)
    rig.run(3, load_a)
    assert rig.codes == {("sense_wire", 3)}


def test_a_dead_thermistor_is_missed_after_a_restart_until_it_is_given_up():
    rig = Rig((0.5,) * 4)
    rig.temperature_c[:] = 5, -5, 5, 5
    rig.run(10)
    rig.spoil = put("temperature_heard", False, 1)
    rig.run(10)
    assert rig.engine.acknowledge("temperature_silent") == "active"
    rig.restart(rig.save())
    assert rig.run(10).limits[0].charge_current_a == 0 and rig.codes == {("temperature_silent", 2)}
    assert rig.engine.acknowledge("temperature_silent") == "cleared"
    assert rig.run(10).limits[0].charge_current_a > 0 and not rig.codes


def test_a_loose_joint_still_lowers_the_limits_after_a_restart():
    rig = Rig((0.5,) * 4)
    rig.run(300, pulses)
    rig.plant.resistance_scale[1] = 3
    rig.run(200, pulses)
    rig.run(60)
    rig.restart(rig.save())
    limit = rig.run(20).limits[1]
    rig.run(limit.horizon_s, limit.discharge_current_a)
    assert limit.discharge_cell == 2 and rig.voltage_v.min() > 2.5


def test_another_pack_inherits_no_loose_joint_and_another_mapping_no_thermistor():
    old = Rig((0.5,) * 4, resistance=[1, 3, 1, 1])
    old.run(200, pulses)
    new, fresh = Rig((0.5,) * 4, lfp()), Rig((0.5,) * 4, lfp())
    for rig in (new, fresh):
        rig.layout, rig.spoil = SensorLayout(((0, 1), (1,), (2,), (3,))), put("temperature_heard", False, 1)
        rig.engine = rig.new_engine()
    with pytest.raises(InputError, match="another cell model"):
        new.engine.restore(old.save(), 0.0, new.unix_time)
    assert new.run(10).limits == fresh.run(10).limits and new.seen == {}


@pytest.mark.parametrize("sensors", [None, [], {"ratio": 3}, {"wire_gap_v": {"size": 6, "rows": [9], "values": [0]}}])
def test_a_record_of_the_sensors_that_is_missing_or_damaged_costs_nothing_else(sensors):
    rig = running()
    rig.run(10)
    rig.restart(replace(rig.save(), sensors=sensors))
    last = rig.run(5)
    assert (last.pack.status, last.pack.initialisation.method) == ("ok", "restored")


def test_an_over_voltage_in_pulses_shorter_than_the_delay_adds_up():
    rig = Rig((0.8, 0.97, 0.8), dt_s=0.1)
    rig.run(3)
    rig.run(10, lambda time_s: -5.0 if time_s % 1.6 < 0.8 else 2.0)
    assert rig.seen.keys() == {("over_voltage", 2)}


def test_rare_glitches_do_not_add_up():
    rig = Rig((0.5,) * 3, dt_s=0.1)
    for _ in range(20):
        rig.spoil = leave_alone
        rig.run(2)
        rig.spoil = put("voltage_v", 4.5, 1)
        rig.run(0.2)
    assert rig.seen == {}


@pytest.mark.parametrize(("high", "codes"), [(7, ["over_voltage"]), (1, [])])
def test_an_over_voltage_counts_where_it_fills_half_of_a_tick_that_ends_lower(high, codes):
    rig = Rig((0.5,) * 3)
    rig.run(10)
    for now_s in rig.time_s + np.arange(1, 4):
        voltage_v = rig.voltage_v + rig.random.normal(0, 0.001, (10, 3))
        voltage_v[:high, 1] = 4.4
        time_s = np.repeat(now_s + np.linspace(-0.9, 0, 10), 3)
        voltages = Samples(time_s, np.tile(np.arange(3), 10), voltage_v.ravel())
        last = rig.engine.step(Measurements(voltages, current=Series(np.array([now_s]), np.zeros(1))), now_s, now_s)
    assert [fault.code for fault in last.faults] == codes


@pytest.mark.parametrize(("readings", "codes"), [(1, set()), (2, {("over_voltage", 2)})])
def test_a_slow_boards_over_voltage_needs_a_second_reading(readings, codes):
    rig = Rig((0.5,) * 3, dt_s=0.5)
    for report in range(8):
        rig.spoil = put("voltage_v", 4.5, 1) if 4 <= report < 4 + readings else leave_alone
        limit = rig.tick().limits[0]
        assert report != 4 or limit.charge_current_a == 0
        rig.spoil = put("voltage_heard", False, range(3))
        rig.run(1.5)
    assert rig.seen.keys() == codes


@pytest.mark.parametrize(("cells", "codes"), [((0, 1, 2), {("over_temperature", 1)}), ((0,), set())])
def test_a_reset_keeps_the_latch_of_a_thermistor_that_other_cells_share(cells, codes):
    rig = Rig((0.5,) * 3)
    rig.layout, rig.spoil = SensorLayout((cells,)), put("temperature_heard", False, [1, 2])
    rig.engine = rig.new_engine()
    for temperature_c in (65, 58.5):
        rig.temperature_c[:] = temperature_c
        rig.run(5)
    rig.engine.reset_cell(1)
    rig.run(3)
    assert rig.codes == codes
