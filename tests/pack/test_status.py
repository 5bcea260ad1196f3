import numpy as np
import pytest

from bmsd.base.errors import InputError
from bmsd.cell import Ratings
from bmsd.pack import Engine, Measurements, Samples, SensorLayout, Series
from tests.pack.rig import CELL, Rig, pulses


def closed(snapshot, why):
    return not snapshot.ready and all(
        (each.discharge_current_a, each.discharge_power_w, each.charge_current_a, each.charge_power_w) == (0, 0, 0, 0)
        and each.discharge_limited_by == each.charge_limited_by == why
        for each in snapshot.limits
    )


def silence_cell_3(reading):
    reading.voltage_heard[2] = False


def silence_current(reading):
    reading.current_a = None


def test_before_any_data_nothing_is_known_and_no_current_is_allowed():
    rig = Rig()
    last = rig.run(100, heard=False)
    assert last.pack.status == "starting" and closed(last, "starting")
    assert last.pack.soc is last.pack.voltage_v is last.pack.current_a is None
    assert last.pack.initialisation.method == "pending" and last.faults == ()
    assert rig.engine.checkpoint() is None


def test_the_first_round_of_readings_gives_estimates_and_whole_limits():
    last = Rig().tick()
    assert (last.pack.status, last.pack.initialisation.method) == ("ok", "cold")
    assert last.cells.soc == pytest.approx(0.6, abs=0.02)
    assert last.limits[0].discharge_current_a > 10


def test_a_board_that_never_reports_is_waited_for_and_then_named():
    rig = Rig()
    rig.spoil = silence_cell_3
    assert closed(rig.run(3), "starting") and "cell 3" in rig.last.pack.reason
    assert closed(rig.run(5), "stale") and rig.codes == {("voltage_silent", 3)}
    assert rig.last.cells.stale.tolist() == [False, False, True, False]


def test_a_silent_cell_closes_the_limits_and_shows_no_old_value():
    rig = Rig()
    rig.run(10, 1.0)
    rig.spoil = silence_cell_3
    assert rig.run(5, 1.0).ready
    last = rig.tick(1.0)
    assert closed(last, "stale") and not last.equalization.active
    assert np.isnan([last.cells.voltage_v[2], last.cells.soc[2], last.cells.peak_discharge_a[2]]).all()
    assert last.pack.soc is last.pack.voltage_v is last.pack.energy_wh is None
    assert np.isfinite(last.cells.soc[[0, 1, 3]]).all() and np.isfinite(last.cells.capacity_ah).all()
    rig.spoil = lambda reading: None
    assert rig.tick(1.0).pack.status == "ok"


def test_a_silent_current_makes_every_estimate_stale_and_widens_the_bounds():
    rig = Rig()
    before = rig.run(300, pulses).cells.soc_bound
    rig.spoil = silence_current
    last = rig.run(200, 6.0)
    assert closed(last, "stale") and rig.codes == {("current_silent", None)}
    assert last.pack.current_a is None and np.isnan(last.cells.soc).all() and np.isfinite(last.cells.voltage_v).all()
    rig.spoil = lambda reading: None
    assert (rig.tick(6.0).cells.soc_bound > before).all() and rig.truth_is_inside_the_bounds()


def test_a_bus_that_falls_silent_at_rest_is_stale_and_then_off():
    rig = Rig()
    rig.run(10)
    assert closed(rig.run(30, heard=False), "stale") and rig.engine.key_offs == 0
    assert closed(rig.run(100, heard=False), "off") and rig.engine.key_offs == 1
    assert rig.seen == {} and rig.engine.checkpoint().clean
    began = rig.tick().pack.initialisation
    assert rig.last.ready and (began.method, began.off_s) == ("restored", 131)


def test_a_bus_that_falls_silent_under_load_never_sleeps_and_loses_charge():
    rig = Rig()
    before = rig.run(300, pulses).cells.soc_bound
    rig.run(5, 3.0)
    assert closed(rig.run(600, 3.0, heard=False), "stale") and rig.codes == {("bus_silent", None)}
    assert rig.engine.key_offs == 0
    assert (rig.tick(3.0).cells.soc_bound > before).all() and rig.truth_is_inside_the_bounds()


def test_a_sample_from_the_future_does_not_stay_fresh():
    rig, rounds = Rig(), []
    rig.spoil = rounds.append
    rig.run(5)
    rig.engine.step(rounds[-1].at(1e9), rig.time_s, rig.unix_time)
    assert rig.tick().ready and closed(rig.run(10, heard=False), "stale")


def test_the_key_closes_the_limits_while_charge_is_still_counted():
    rig = Rig()
    rig.run(10)
    rig.spoil = lambda reading: setattr(reading, "key_on", 0.0)
    assert closed(rig.run(600, -2.0), "off") and rig.engine.key_offs == 1
    assert rig.last.cells.soc == pytest.approx(rig.plant.soc, abs=0.01)
    rig.spoil = lambda reading: setattr(reading, "key_on", 1.0)
    assert rig.tick().ready


def test_boards_may_sleep_while_the_key_is_off():
    def asleep(reading):
        reading.key_on, reading.voltage_heard[:], reading.temperature_heard[:] = 0.0, False, False

    def waking(reading):
        reading.key_on, reading.voltage_heard[:] = 1.0, False

    rig = Rig()
    for spoil, duration_s in ((rig.spoil, 5), (asleep, 100), (waking, 3)):
        rig.spoil = spoil
        rig.run(duration_s)
    assert rig.seen == {} and rig.last.pack.status == "starting"


def test_the_first_voltages_wait_for_the_temperature():
    rig, told = Rig(), Rig()
    rig.temperature_c[:] = told.temperature_c[:] = -15
    rig.spoil = lambda reading: reading.temperature_heard.fill(rig.time_s > 2)
    assert closed(rig.run(2, 3.0), "starting")
    assert rig.run(5, 3.0).cells.soc == pytest.approx(told.run(7, 3.0).cells.soc, abs=0.01)


def test_a_pack_that_sends_no_temperature_starts_without_and_says_so():
    rig = Rig()
    rig.spoil = lambda reading: reading.temperature_heard.fill(False)
    assert rig.run(3).ready and rig.last.pack.temperature_max_c is None
    assert rig.run(5).pack.status == "degraded" and rig.codes == {("temperature_silent", None)}


def test_a_thermistor_that_is_declared_but_not_fitted_is_not_missed():
    rig = Rig()
    rig.spoil = lambda reading: reading.temperature_heard[2:].fill(False)
    assert rig.run(20).pack.status == "ok"
    assert np.isnan(rig.last.cells.temperature_c).tolist() == [False, False, True, True]


def test_pack_soc_is_what_can_be_drawn_over_what_can_be_moved():
    last = Rig((0.3, 0.5, 0.8)).run(300)
    assert last.pack.soc == pytest.approx(0.3 / (0.3 + 0.2), abs=0.02)
    assert (last.pack.soc_min, last.pack.soc_max) == pytest.approx((0.3, 0.8), abs=0.02)
    assert last.pack.capacity_ah == pytest.approx(0.5 * CELL.capacity_ah, rel=0.08)


def test_the_energy_left_is_what_a_slow_discharge_gives():
    rig = Rig((0.5, 0.6, 0.7))
    promised_wh = rig.run(300).pack.energy_wh
    voltage_v = rig.plant.run(np.full(1000, CELL.capacity_ah / 100), 50 * 3.6, 25.0)
    assert promised_wh == pytest.approx(voltage_v.sum(axis=1).mean() * CELL.capacity_ah / 2, rel=0.03)


@pytest.mark.slow
def test_fade_is_given_for_each_cell_and_the_worst_sets_the_packs():
    rig = Rig((0.9,) * 3, capacity=[1, 0.9, 1], resistance=[1, 1, 1.25], dt_s=10.0)
    for current_a in (2.0, 0.0, -2.0, 0.0) * 2:
        last = rig.run(3300 if current_a else 1200, current_a)
    assert last.cells.capacity_fade == pytest.approx([0, 0.1, 0], abs=0.03)
    assert last.cells.power_fade == pytest.approx([0, 0, 0.2], abs=0.04)
    assert (last.pack.capacity_fade, last.pack.power_fade) == (last.cells.capacity_fade[1], last.cells.power_fade[2])
    assert last.pack.weakest_cell == 2


def test_a_pack_that_reports_only_its_total_is_watched_as_one_average_cell():
    rig, each = Rig((0.58, 0.6, 0.62), average=True), Rig((0.6,) * 3)
    rig.run(10), each.run(10), each.run(100, pulses)
    last = rig.run(100, pulses)
    assert last.pack.status == "ok" and last.pack.voltage_v == pytest.approx(rig.voltage_v.sum(), abs=0.01)
    assert (
        last.cells.soc == pytest.approx([each.last.cells.soc.mean()] * 3, abs=0.02) and rig.truth_is_inside_the_bounds()
    )
    assert last.limits[2].charge_power_w == pytest.approx(each.last.limits[2].charge_power_w, rel=0.05)
    assert last.limits[2].charge_cell is last.pack.weakest_cell is None and not last.equalization.active


def test_one_long_batch_gives_what_many_ticks_give():
    rig, rounds = Rig(), []
    rig.spoil = lambda reading: rounds.append(reading.at(rig.time_s))
    rig.run(50, pulses)
    rig.run(2)
    rig.park(5000)
    ticked = rig.run(50, pulses)

    def whole(name, kind):
        columns = zip(
            *([getattr(getattr(each, name), slot) for slot in kind.__slots__] for each in rounds), strict=True
        )
        return kind(*map(np.concatenate, columns))

    batch = Measurements(whole("cell_voltage", Samples), whole("temperature", Samples), whole("current", Series))
    engine = rig.new_engine()
    assert engine.step(batch, rig.time_s, 0.0).cells.soc == pytest.approx(ticked.cells.soc, abs=5e-3)
    assert engine.key_offs == 1


def test_a_cell_with_no_ratings_has_estimates_but_no_limits():
    last = Rig(model=type(CELL)(CELL.file, Ratings())).run(5)
    assert last.ready and np.isnan(last.cells.peak_discharge_a).all()
    assert {(each.discharge_current_a, each.charge_limited_by) for each in last.limits} == {(0, "unrated")}


def test_a_snapshot_is_not_changed_by_later_ticks_or_by_its_readers():
    rig = Rig()
    first = rig.tick()
    kept = {name: getattr(first.cells, name).copy() for name in first.cells.__slots__}
    rig.run(50, 5.0)
    for name, values in kept.items():
        assert np.array_equal(getattr(first.cells, name), values) and not getattr(first.cells, name).flags.writeable


def test_a_thermistor_on_a_cell_that_is_not_there_is_refused():
    with pytest.raises(InputError, match="1 to 4"):
        Engine("pack", CELL, 4, SensorLayout(((4,),)))
