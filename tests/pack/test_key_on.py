from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from bmsd.base.errors import InputError
from bmsd.pack import Checkpoint
from tests.pack.rig import CELL, DAY_S, Rig, lfp, pulses


def driven(**arguments):
    rig = Rig(**arguments)
    rig.run(200, pulses)
    rig.run(5)
    return rig


def lfp_on_its_plateau():
    """Counted up from empty, so that the filter knows what the voltage cannot tell."""
    rig = Rig((0.03,) * 3, lfp(), dt_s=10.0)
    rig.run(100)
    rig.run(1800, -rig.model.capacity_ah)
    rig.run(100)
    return rig


def test_thirty_days_off_cost_the_self_discharge():
    rig = lfp_on_its_plateau()
    before, saved = rig.last.cells, rig.save()
    rig.park(30 * DAY_S)
    kept = 1 - rig.model.self_discharge_per_month
    rig.plant.soc *= kept
    rig.restart(saved)
    last = rig.tick()
    assert last.cells.soc == pytest.approx(before.soc * kept, abs=0.004)
    assert last.cells.capacity_ah == pytest.approx(before.capacity_ah, rel=0.005)
    assert last.pack.initialisation.method == "restored"
    assert last.pack.initialisation.off_s == pytest.approx(30 * DAY_S, abs=11)


@pytest.mark.parametrize("final", [True, False])
def test_a_restart_on_the_lfp_plateau_keeps_the_saved_soc(final):
    rig = lfp_on_its_plateau()
    before, saved = rig.last.cells, rig.save(final)
    rig.park(3600)
    rig.restart(saved)
    assert rig.run(60).cells.soc == pytest.approx(before.soc, abs=0.01)
    rig.engine = rig.new_engine()
    assert (rig.tick().cells.soc_bound > 2 * before.soc_bound).all()


def test_the_longer_the_time_off_the_wider_the_bounds():
    rig, bounds = lfp_on_its_plateau(), []
    saved = rig.save()
    for off_s in (DAY_S, 100 * DAY_S):
        rig.park(off_s)
        rig.restart(saved)
        bounds.append(rig.tick().cells.soc_bound)
    assert (bounds[1] > bounds[0]).all()


def test_after_a_power_cut_the_charge_since_the_last_save_is_inside_the_bounds():
    rig = lfp_on_its_plateau()
    rig.run(20, 15.0)
    saved = rig.save(final=False)
    rig.run(30, 15.0)
    rig.park(3600)
    rig.restart(saved)
    assert "did not stop cleanly" in rig.tick().pack.initialisation.detail
    assert rig.truth_is_inside_the_bounds()


def test_a_quick_restart_under_load_does_not_overstate_the_limits():
    rig = Rig((0.5,) * 3)
    rig.temperature_c[:] = 0
    rig.run(10)
    rig.run(200, 6.0)
    saved, unbroken = rig.save(), rig.run(4, 6.0)
    rig.restart(saved)
    restarted = rig.tick(6.0)
    for after, before in zip(restarted.limits, unbroken.limits, strict=True):
        assert 0.7 * before.discharge_current_a < after.discharge_current_a <= 1.03 * before.discharge_current_a
        end_v = deepcopy(rig.plant).step(after.discharge_current_a, after.horizon_s, 0.0)
        assert end_v.min() > 2.5


def test_a_clock_behind_the_saved_time_makes_the_time_off_unknown():
    rig = driven()
    saved = rig.save()
    rig.park(DAY_S)
    rig.unix_offset_s = 0.0
    rig.restart(saved)
    began = rig.tick().pack.initialisation
    assert (began.method, began.off_s) == ("restored", None) and "clock" in began.detail
    assert rig.truth_is_inside_the_bounds()


def test_a_clock_that_is_set_before_the_bus_wakes_gives_the_time_off():
    rig = driven()
    saved = rig.save()
    rig.unix_offset_s -= 1e9
    rig.restart(saved)
    rig.unix_offset_s += 1e9 + DAY_S
    assert rig.tick().pack.initialisation.off_s == pytest.approx(DAY_S + 1)


@pytest.mark.parametrize("step_s", [DAY_S, -DAY_S])
def test_a_clock_step_while_running_changes_no_estimate(step_s):
    steady, stepped = driven(), driven()
    stepped.unix_offset_s += step_s
    first, second = steady.run(20, pulses), stepped.run(20, pulses)
    assert np.array_equal(first.cells.soc, second.cells.soc) and first.pack == second.pack
    assert stepped.save().time == steady.save().time + step_s


def test_a_pack_that_was_charged_while_off_starts_again_from_its_voltage():
    rig = driven()
    saved = rig.save()
    rig.park(8 * 3600)
    rig.plant.soc = 0.95
    rig.restart(saved)
    began = rig.tick().pack.initialisation
    assert began.method == "voltage" and "4 of 4 cells" in began.detail
    assert rig.last.cells.soc == pytest.approx(0.95, abs=0.02)


def test_a_restored_state_is_not_shown_as_live_before_its_first_voltage():
    rig = driven()
    rig.restart(rig.save())
    last = rig.run(10, heard=False)
    assert (last.pack.status, last.pack.soc) == ("starting", None) and np.isfinite(last.cells.capacity_ah).all()


def test_a_run_that_hears_nothing_saves_the_old_time_again():
    rig = driven()
    saved = rig.save()
    rig.park(DAY_S)
    rig.restart(saved)
    rig.run(100, heard=False)
    assert rig.save() == saved


def test_a_state_that_comes_late_gives_its_health_and_leaves_the_soc():
    rig = driven(resistance=1.3)
    saved, health = rig.save(), rig.last.cells.resistance_ohm
    rig.park(DAY_S)
    rig.plant.soc = 0.3
    rig.engine = rig.new_engine()
    rig.run(300)
    rig.engine.restore(saved, rig.time_s, rig.unix_time)
    last = rig.tick()
    assert last.cells.soc == pytest.approx(0.3, abs=0.02) and last.cells.resistance_ohm == pytest.approx(
        health, rel=0.01
    )


@pytest.mark.parametrize(
    ("other", "cause"), [({"soc": (0.6,) * 5}, "4 cells"), ({"model": CELL.scaled(parallel=2)}, "another cell model")]
)
def test_the_state_of_another_pack_is_refused_and_the_start_is_cold(other, cause):
    rig = Rig(**other)
    with pytest.raises(InputError, match=cause) as refusal:
        rig.engine.restore(driven().save(), 0.0, rig.unix_time)
    rig.engine.note_cold_start(str(refusal.value))
    began = rig.tick().pack.initialisation
    assert began.method == "cold" and cause in began.detail


def test_a_damaged_state_is_refused():
    rig = driven()
    saved = rig.save()
    for damage in ({"time": "noon"}, {"faults": [{}]}, {"version": 99}, {"estimator": 3}):
        with pytest.raises(InputError):
            Checkpoint.from_dict(saved.to_dict() | damage)
    with pytest.raises(InputError):
        rig.restart(replace(saved, estimator=saved.estimator | {"state": [[0.5]]}))
    assert rig.tick().pack.initialisation.method == "cold"
