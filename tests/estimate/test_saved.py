"""The filters as plain data, and back."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bmsd.base.errors import InputError
from bmsd.cell import load_cell
from bmsd.estimate import Estimator, EstimatorSettings, Readings
from tests.support.cells import drive, driven, feed, model_of

MODEL, SOC = model_of(), (0.9, 0.6)
OUTPUTS = "soc", "soc_bound", "capacity_ah", "capacity_bound_ah", "resistance_ohm", "resistance_bound_ohm"
SETTINGS = [
    {},
    {"parameters": ()},
    {"parameters": ("capacity", "time_constants")},
    {"health": "simple"},
    {"filter": "sigma-point"},
    {"model_error": False},
]


def outputs(estimator):
    return [getattr(estimator, name) for name in OUTPUTS]


def restored(estimator, **settings):
    other = Estimator(MODEL, len(SOC), EstimatorSettings(**settings))
    other.restore(json.loads(json.dumps(estimator.save(), allow_nan=False)))
    return other


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_a_restored_estimator_goes_on_as_the_saved_one_does(settings):
    estimator, cells = driven(MODEL, SOC, **settings)
    other, current_a = restored(estimator, **settings), drive(2.0, 600, 0.5, seed=1)
    voltage_v = cells.run(current_a, 1.0, 25.0)
    for each in (estimator, other):
        each.key_on(1.0)
        feed(each, np.arange(600), current_a, voltage_v)
    assert_allclose(outputs(other), outputs(estimator), rtol=1e-7)


@pytest.mark.parametrize("settings", SETTINGS[1:], ids=str)
def test_soc_and_health_outlive_a_change_of_settings(settings):
    estimator, _ = driven(MODEL, SOC)
    other = restored(estimator, **settings)
    for name in OUTPUTS[2:]:
        assert_allclose(getattr(restored(other), name), getattr(estimator, name))
        assert_allclose(getattr(other, name), getattr(estimator, name))
    assert_array_equal(other.soc, estimator.soc)
    assert_allclose(restored(other).soc_bound, estimator.soc_bound)


def test_a_variance_that_dies_away_does_not_spoil_the_saved_state():
    """At rest, the noise from parameters keeps a quick branch's variance just above zero."""
    model, settings = load_cell("panasonic-18650pf"), EstimatorSettings(process_noise="parameters")
    estimator, other = Estimator(model, 1, settings), Estimator(model, 1, settings)
    for time_s in range(120):
        feed(estimator, time_s, 0.0, [3.9])
        other.restore(estimator.save())
        assert_allclose(outputs(other), outputs(estimator), rtol=1e-5)


def test_a_cell_that_had_not_started_is_still_unknown():
    estimator = Estimator(MODEL, 2)
    feed(estimator, 0.0, 0.0, [[3.9, np.nan]])
    assert list(restored(estimator).started) == [True, False]


def test_covariances_rounded_to_single_precision_are_accepted():
    estimator, _ = driven(MODEL, SOC)
    data, other = estimator.save(), Estimator(MODEL, 2)
    other.restore(data | {key: np.float32(data[key]).tolist() for key in ("covariance", "factor_covariance")})
    assert_allclose(outputs(other), outputs(estimator), rtol=1e-4)


def test_version_1_keeps_its_estimates_and_goes_on():
    estimator, cells = driven(MODEL, SOC)
    data, other = estimator.save(), Estimator(MODEL, 2)
    other.restore(data | {"version": 1, "notes": [notes[:14] for notes in data["notes"]]})
    assert_allclose(outputs(other), outputs(estimator))
    current_a = drive(2.0, 600, 0.5, seed=1)
    voltage_v = cells.run(current_a, 1.0, 25.0)
    for each in (estimator, other):
        each.key_on(1.0)
        feed(each, np.arange(600), current_a, voltage_v)
    assert_allclose(outputs(other), outputs(estimator), atol=1e-3)


def changed(key, change):
    return lambda data: data | {key: change(np.array(data[key])).tolist()}


DAMAGE = {
    "a later version": lambda data: data | {"version": data["version"] + 1},
    "a missing key": lambda data: {key: each for key, each in data.items() if key != "covariance"},
    "no table": lambda data: None,
    "text": lambda data: data | {"state": "full"},
    "another cell count": changed("state", lambda each: each[:1]),
    "another branch count": changed("state", lambda each: each[:, 1:]),
    "NaN": changed("factors", lambda each: each * np.nan),
    "a negative variance": changed("covariance", lambda each: -each),
    "a negative variance of a parameter": changed("factor_covariance", lambda each: -each),
    "an impossible SOC": changed("state", lambda each: each + 1e6),
    "an unknown phase": changed("notes", lambda each: each + 7),
    "an unknown parameter": changed("tracked", lambda each: each + 100),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_data_is_refused_and_changes_nothing(damage):
    (estimator, _), (saved, _) = driven(MODEL, SOC), driven(MODEL, (0.4, 0.5))
    before = estimator.save()
    with pytest.raises(InputError, match="the saved estimates do not fit"):
        estimator.restore(DAMAGE[damage](saved.save()))
    assert estimator.save() == before


def test_a_reset_cell_forgets_all_and_its_neighbour_nothing():
    estimator, _ = driven(MODEL, SOC)
    before = np.array(outputs(estimator))
    estimator.reset_cell(0)
    assert_array_equal(outputs(estimator), before * [np.nan, 1])
    feed(estimator, 2000.0, 0.0, [[3.5, np.nan]])
    assert estimator.soc[0] == pytest.approx(0.233, abs=0.02)


def test_a_running_estimator_can_be_pickled_and_takes_arrays_of_any_type():
    plain = Estimator(MODEL, 2)
    rows, voltage_v, temperature_c = np.arange(2), np.array([3.75, 3.5]), np.full(2, 25.0)
    plain.update(np.zeros(1), np.ones(1), Readings(np.zeros(2), rows, voltage_v, temperature_c))
    other = pickle.loads(pickle.dumps(plain))
    for second in (1, 2):
        time_s = np.full(2, float(second))
        plain.update(time_s[:1], np.ones(1), Readings(time_s, rows, voltage_v, temperature_c))
        strided_c = np.broadcast_to(25, 2)
        odd = Readings(time_s.astype(int), rows.astype(np.uint8), voltage_v.astype(np.float32), strided_c)
        other.update(np.array([second]), np.ones(1, np.float32), odd)
    assert_array_equal(outputs(other), outputs(plain))
