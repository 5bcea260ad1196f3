from copy import deepcopy

import numpy as np
import pytest

from bmsd.cell import Ratings
from tests.pack.rig import CELL, Rig, lfp, pulses

UNCAPPED = CELL.with_ratings(Ratings(discharge_current_a=200, charge_current_a=200))


def settled(soc, model=UNCAPPED, **arguments):
    rig = Rig(soc, model, **arguments)
    rig.run(10)
    rig.run(200, lambda time_s: (2.0, 0.0, -2.0, 0.0)[int(time_s // 5) % 4])
    rig.run(20)
    return rig


def held(rig, current_a, horizon_s):
    """The plant's voltages through a horizon at this current."""
    return deepcopy(rig.plant).run(np.full(20, current_a), horizon_s / 20, rig.temperature_c)


@pytest.mark.parametrize("soc", [0.25, 0.5, 0.85])
def test_each_limit_keeps_the_plant_inside_its_voltages_and_is_not_timid(soc):
    rig = settled((soc, soc - 0.02, soc + 0.02), resistance=[1, 1.2, 1])
    for limit in rig.last.limits:
        assert held(rig, limit.discharge_current_a, limit.horizon_s).min() >= 2.5
        assert held(rig, limit.discharge_current_a * 1.5, limit.horizon_s).min() < 2.5
        assert held(rig, -limit.charge_current_a, limit.horizon_s).max() <= 4.2
        assert held(rig, -limit.charge_current_a * 1.5, limit.horizon_s).max() > 4.2
        assert (limit.discharge_limited_by, limit.discharge_cell) == ("voltage", 2)


def test_power_is_at_the_voltage_of_the_end_of_the_horizon():
    rig = settled((0.6,) * 3, CELL)
    rig.run(1200)  # until the slow branch can be told from SOC
    for limit in rig.last.limits:
        for current_a, power_w in (
            (limit.discharge_current_a, limit.discharge_power_w),
            (-limit.charge_current_a, limit.charge_power_w),
        ):
            assert power_w == pytest.approx(abs(current_a) * held(rig, current_a, limit.horizon_s)[-1].sum(), rel=0.01)


@pytest.mark.slow
def test_a_load_that_takes_the_limit_in_every_tick_stays_inside_the_voltages():
    rig = settled((0.5, 0.48), dt_s=0.25, limits={"horizons_s": [2]})
    lowest_v = []
    for _ in range(600):
        rig.tick(rig.last.limits[0].discharge_current_a)
        lowest_v.append(rig.voltage_v.min())
    assert 2.49 < min(lowest_v) < 2.65


def test_a_discharge_pulse_lowers_the_discharge_limit_and_raises_the_charge_limit():
    rig = settled((0.8,) * 2)
    rested = rig.last.limits[1]
    rig.run(10, 10.0)
    soc, after = rig.plant.soc.copy(), rig.tick().limits[1]
    assert after.discharge_power_w < rested.discharge_power_w
    assert after.charge_power_w > 1.03 * settled(soc).last.limits[1].charge_power_w


def test_the_hppc_formula_is_the_ocv_behind_a_resistance_and_forgets_the_pulse():
    rig = settled((0.5,) * 2, limits={"method": "hppc"})
    ocv_v = float(CELL.ocv_v(0.5))
    resistance_ohm = (ocv_v - held(rig, CELL.capacity_ah, 10.0)[-1, 0]) / CELL.capacity_ah
    rested = rig.last.limits[1]
    assert rested.discharge_current_a == pytest.approx((ocv_v - 2.5) / resistance_ohm, rel=0.1)
    assert rested.discharge_power_w == pytest.approx(2 * 2.5 * rested.discharge_current_a, rel=0.01)
    assert rig.run(10, 10.0).limits[1].discharge_current_a == pytest.approx(rested.discharge_current_a, rel=0.03)


@pytest.mark.parametrize("horizon", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_a_charger_that_follows_the_limit_fills_the_pack_without_chatter(horizon):
    rig = Rig((0.93, 0.94), resistance=[1.2, 1], dt_s=2.0)
    rig.tick()
    currents_a, highest_v = [], 0.0
    for _ in range(1000):
        currents_a.append(rig.last.limits[horizon].charge_current_a)
        rig.tick(-currents_a[-1])
        highest_v = max(highest_v, rig.voltage_v.max())
    taper_a = np.array(currents_a[30:])
    assert rig.plant.soc.max() > 0.99 and highest_v < 4.202 and rig.seen == {}
    assert (taper_a - np.minimum.accumulate(taper_a)).max() < CELL.capacity_ah / 100
    assert np.abs(np.diff(taper_a)).sum() < 1.2 * np.ptp(taper_a)


def test_pack_caps_set_the_limits_and_say_so():
    rig = settled((0.5,) * 4, CELL, limits={"discharge_power_w": 100, "charge_current_a": 2})
    for limit in rig.last.limits:
        assert (limit.discharge_limited_by, limit.charge_limited_by) == ("pack_power", "pack_current")
        drawn_w = limit.discharge_current_a * held(rig, limit.discharge_current_a, limit.horizon_s)[-1].sum()
        assert drawn_w == pytest.approx(limit.discharge_power_w, rel=0.01) and 97 < limit.discharge_power_w <= 100
        assert limit.charge_current_a == 2


def test_a_load_that_follows_the_limit_stops_inside_the_soc_window():
    rig = settled((0.36, 0.34), CELL, limits={"soc_min": 0.25})
    for _ in range(200):
        limit = rig.tick(rig.last.limits[1].discharge_current_a).limits[1]
    assert (limit.discharge_limited_by, limit.discharge_cell) == ("soc", 2) and limit.discharge_current_a < 3
    assert 0.25 <= rig.plant.soc.min() < 0.32


@pytest.mark.parametrize(
    ("temperature_c", "charge_a", "discharge_a"),
    [(-1, 0, None), (1, 1.2, None), (44, 1.2, None), (58, 0, 8), (60, 0, 0)],
)
def test_the_rated_current_falls_to_zero_at_each_rated_temperature(temperature_c, charge_a, discharge_a):
    rig = Rig((0.5,) * 3)
    rig.temperature_c[1] = temperature_c
    limit = rig.tick().limits[0]
    assert limit.charge_current_a == pytest.approx(charge_a, abs=0.2)
    assert (limit.charge_limited_by, limit.charge_cell) == ("temperature", 2)
    assert discharge_a is None or limit.discharge_current_a == pytest.approx(discharge_a, abs=0.5)


def test_losing_the_cold_cells_thermistor_does_not_allow_charging():
    rig = Rig()
    rig.temperature_c[1] = -5
    rig.run(3)
    rig.spoil = lambda reading: reading.temperature_heard.put(1, False)
    assert rig.run(20).limits[0].charge_current_a == 0


def test_a_limit_falls_at_once_and_recovers_on_the_ramp():
    rig = Rig(model=CELL.with_ratings(Ratings(discharge_current_a=10)), dt_s=0.5, limits={"ramp_s": 2})
    rig.run(5)
    rig.temperature_c[0] = 60.5
    assert rig.tick().limits[0].discharge_current_a == 0
    rig.temperature_c[0] = 25
    limits = [rig.tick().limits[0] for _ in range(5)]
    assert [each.discharge_current_a for each in limits] == pytest.approx([2.5, 5, 7.5, 10, 10])
    assert (limits[0].discharge_limited_by, limits[-1].discharge_limited_by) == ("ramp", "current")


def test_a_longer_horizon_never_allows_more():
    rig = Rig((0.4,) * 2, UNCAPPED)
    for _ in range(100):
        limits = rig.tick(4 * max(pulses(rig.time_s), -1)).limits
        for name in ("discharge_current_a", "charge_current_a"):
            currents_a = [getattr(each, name) for each in limits]
            assert currents_a == sorted(currents_a, reverse=True)


def test_one_reading_past_the_rating_stops_the_charge_though_the_filters_ignore_it():
    rig = settled((0.5,) * 3, CELL)
    before = rig.last.cells.soc
    rig.spoil = lambda reading: reading.voltage_v.put(1, 4.3)
    limit = rig.tick().limits[0]
    assert (limit.charge_current_a, limit.charge_cell) == (0, 2)
    assert rig.last.cells.soc[1] == pytest.approx(before[1], abs=1e-5)


@pytest.mark.parametrize(("voltage_v", "name"), [(2.6, "discharge"), (4.19, "charge")])
def test_a_resting_cell_that_steps_close_to_its_rating_cuts_the_limit_at_once_and_for_good(voltage_v, name):
    def stepped(reading):
        reading.voltage_v[1] = voltage_v + rig.random.normal(0, 0.001)
        reading.pack_voltage_v = reading.voltage_v.sum()

    rig = Rig((0.4,) * 3)
    rig.run(20)
    rig.spoil = stepped
    limits = [rig.tick().limits[1] for _ in range(60)]
    # The cell has over 25 mOhm, and at most 0.1 V of room.
    assert max(getattr(each, f"{name}_current_a") for each in limits) < 4
    assert {getattr(each, f"{name}_cell") for each in limits} == {2}


def test_a_load_that_obeys_the_limit_keeps_a_cell_with_a_newly_loose_joint_inside_its_rating():
    def loose(reading):
        reading.voltage_v[0] -= 0.08 * reading.current_a
        reading.pack_voltage_v = reading.voltage_v.sum()
        seen_v.append(reading.voltage_v[0])

    def steps(time_s):
        return 2.0 * (time_s // 5 % 2)

    rig, seen_v = Rig((0.3,) * 4, dt_s=0.5), []
    rig.run(60, steps)
    rig.spoil = loose
    rig.run(60, steps)
    rig.run(30, lambda _: rig.last.limits[1].discharge_current_a)
    assert 2.495 < min(seen_v) < 2.8


def test_a_cell_far_colder_than_the_rest_gets_the_limit_of_a_cold_cell():
    rig = Rig((0.4,) * 4)
    rig.temperature_c[:] = 20, -10, 20, 20
    for limit in rig.run(10).limits:
        assert limit.discharge_cell == 2 and limit.discharge_current_a > 1
        assert held(rig, limit.discharge_current_a, limit.horizon_s).min() >= 2.5


@pytest.mark.parametrize(("name", "value"), [("temperature_c", -60), ("temperature_heard", False)])
def test_no_charge_is_allowed_while_no_thermistor_reads(name, value):
    rig = Rig()
    rig.run(3)
    rig.spoil = lambda reading: getattr(reading, name).fill(value)
    limit = rig.run(10).limits[0]
    assert limit.charge_current_a == 0 and limit.discharge_current_a > 0
    rig.spoil = lambda reading: getattr(reading, name)[1:].fill(value)
    assert rig.run(10).limits[0].charge_current_a > 0


@pytest.mark.parametrize(
    ("model", "soc"), [(CELL, 0.02), (CELL, 0.05), (CELL, 0.95), (lfp(), 0.02), (lfp(), 0.08), (lfp(), 0.98)]
)
def test_just_after_a_cold_start_the_charge_limit_holds_at_both_ends_of_soc(model, soc):
    rig = Rig((soc,) * 3, model)
    for limit in rig.run(10).limits:
        assert limit.charge_current_a > 0
        assert held(rig, -limit.charge_current_a, limit.horizon_s).max() <= model.ratings.voltage_max_v
