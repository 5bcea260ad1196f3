"""What a time off does to the estimates (Plett 2004, part 3, section 2)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bmsd.cell.layout import BRANCH, HYSTERESIS
from bmsd.estimate import Estimator
from tests.support.cells import driven, feed, model_of

DAY_S = 86400.0
MODEL = model_of(self_discharge_per_month=0.1, self_discharge_bound_per_month=0.06)
PLATEAU = model_of(chemistry="lfp", ocv={"soc": [0, 0.1, 0.95, 1], "voltage_v": [2.6, 3.28, 3.31, 3.55]})


def test_soc_decays_exponentially_and_its_bound_takes_in_the_doubt_of_the_rate():
    estimator, _ = driven(MODEL)
    soc, bound = estimator.soc[0], estimator.soc_bound[0]
    estimator.key_on(60 * DAY_S)
    assert estimator.soc[0] == pytest.approx(soc * 0.9**2)
    assert estimator.soc_bound[0] == pytest.approx(np.hypot(bound, 2 * 0.06 * soc), rel=0.15)


def test_branches_decay_while_hysteresis_and_health_are_kept():
    estimator, _ = driven(MODEL)
    before, health = np.array(estimator.save()["state"][0]), (estimator.capacity_ah, estimator.resistance_ohm)
    estimator.key_on(50.0)
    after = np.array(estimator.save()["state"][0])
    assert_allclose(after[BRANCH:][:2], before[BRANCH:][:2] * np.exp(-50 / np.array([5, 100])))
    assert after[HYSTERESIS] == before[HYSTERESIS] != 0
    assert_array_equal((estimator.capacity_ah, estimator.resistance_ohm), health)


def after_a_hard_discharge():
    estimator, cell = driven(MODEL, seconds=300)
    current_a = np.full(200, 6.0)
    feed(estimator, 360 + np.arange(200), current_a, cell.run(current_a, 1.0, 25.0))
    return estimator, cell


def test_a_quick_restart_after_a_load_does_not_overstate_the_peak_current():
    peak_a = {}
    for off_s in (2.0, 3600.0):
        estimator, cell = after_a_hard_discharge()
        estimator.key_on(off_s)
        feed(estimator, 0.0, 0.0, cell.step(0.0, off_s, 25.0))
        assert not estimator.contradicted[0]
        assert estimator.soc[0] == pytest.approx(cell.soc[0], abs=0.01)
        peak_a[off_s] = estimator.peak_current_a([10.0], 3.3, charging=False)[0, 0]
        assert cell.step(peak_a[off_s], 10.0, 25.0) >= 3.3
    assert 0 < peak_a[2.0] < 0.9 * peak_a[3600.0]


def test_the_first_voltage_is_trusted_more_the_longer_the_rest():
    def pull(off_s):
        socs = []
        for error_v in (0.0, 0.005):
            estimator, cell = after_a_hard_discharge()
            estimator.key_on(off_s)
            socs.append(feed(estimator, 0.0, 0.0, cell.step(0.0, off_s, 25.0) + error_v).soc[0])
        return socs[1] - socs[0]

    assert 0 < pull(60.0) < pull(3600.0) < pull(DAY_S)


def test_the_first_voltage_corrects_a_cell_that_lost_more_than_its_model_says():
    estimator, cell = driven(MODEL)
    estimator.key_on(30 * DAY_S)
    cell.soc *= 0.86
    assert estimator.soc[0] - cell.soc[0] > 0.02
    feed(estimator, 0.0, 0.0, cell.step(0.0, DAY_S, 25.0))
    assert not estimator.contradicted[0]
    assert abs(estimator.soc[0] - cell.soc[0]) < min(0.012, estimator.soc_bound[0])


def test_only_the_cell_whose_voltage_contradicts_its_soc_starts_again():
    estimator, cells = driven(MODEL, soc=(0.5, 0.5))
    estimator.key_on(3600.0)
    cells.soc[1] = 0.95
    feed(estimator, 0.0, 0.0, cells.step(0.0, 3600.0, 25.0))
    assert list(estimator.contradicted) == [False, True]
    assert (abs(estimator.soc - cells.soc) < np.minimum(estimator.soc_bound, 0.02)).all()
    estimator.key_on(10.0)
    assert not estimator.contradicted.any()


def test_a_restart_on_a_plateau_keeps_the_saved_soc():
    estimator, cell = driven(PLATEAU, soc=(1.0,), mean_c=0.7)
    soc = estimator.soc[0]
    estimator.key_on(3600.0)
    feed(estimator, 0.0, 0.0, cell.step(0.0, 3600.0, 25.0) - 0.005)
    assert not estimator.contradicted[0]
    assert estimator.soc[0] == pytest.approx(soc, abs=0.005)


@pytest.mark.parametrize("true_off_s", [1.0, 30 * DAY_S])
def test_an_unknown_time_off_may_have_been_a_second_or_a_month(true_off_s):
    estimator, cell = after_a_hard_discharge()
    soc = estimator.soc[0]
    estimator.key_on(None)
    assert estimator.soc[0] == soc
    cell.soc *= 0.9 ** (true_off_s / 30 / DAY_S)
    feed(estimator, 0.0, 0.0, cell.step(0.0, true_off_s, 25.0))
    assert not estimator.contradicted[0]
    assert abs(estimator.soc[0] - cell.soc[0]) < estimator.soc_bound[0]


def test_the_bound_takes_in_a_load_that_went_on_after_the_last_save():
    estimator, cell = after_a_hard_discharge()
    cell.step(6.0, 30.0, 25.0)
    estimator.key_on(600.0, unsaved_s=30.0)
    assert 0.02 < estimator.soc[0] - cell.soc[0] < estimator.soc_bound[0]


@pytest.mark.parametrize("unseen_a", [0.0, 6.0])
def test_the_bound_takes_in_a_current_that_was_not_measured(unseen_a):
    estimator, cell = after_a_hard_discharge()
    cell.step(unseen_a, 120.0, 25.0)
    estimator.lose_current(120.0, 6.0)
    assert abs(estimator.soc[0] - cell.soc[0]) < estimator.soc_bound[0] < 0.3


def test_years_off_leave_a_usable_filter():
    estimator, cell = driven(MODEL)
    estimator.key_on(3650 * DAY_S)
    cell.step(0.0, DAY_S, 25.0)
    cell.soc = 0.7
    time_s = np.arange(600)
    trace = feed(estimator, time_s, 0 * time_s, cell.run(0 * time_s, 1.0, 25.0))
    assert abs(trace.soc[-1, 0] - 0.7) < min(trace.soc_bound[-1, 0], 0.03)


def test_key_on_gives_no_estimate_for_a_cell_that_never_had_one():
    estimator = Estimator(MODEL, 1)
    estimator.key_on(DAY_S, unsaved_s=30.0)
    assert np.isnan(estimator.soc[0])
    assert feed(estimator, 0.0, 0.0, 3.9).soc == pytest.approx(0.7, abs=0.01)
    assert not estimator.contradicted[0]
